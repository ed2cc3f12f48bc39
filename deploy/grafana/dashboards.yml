apiVersion: 1
providers:
  - name: ftsync
    type: file
    options:
      path: /etc/ftsync-dashboards
