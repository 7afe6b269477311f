from catweights.cli.main import main

main()
