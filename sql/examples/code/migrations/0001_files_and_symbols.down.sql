DROP TABLE symbols;
DROP TABLE files;
