from catweights.cli import main

main()
