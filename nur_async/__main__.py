from nur_async.cli import main

main()
