from gridsleuth.cli import main

main()
