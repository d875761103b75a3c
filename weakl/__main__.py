from weakl.cli import main

main()
