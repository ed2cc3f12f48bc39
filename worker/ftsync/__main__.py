from ftsync.cli.main import main

main(prog_name="ftsync")
