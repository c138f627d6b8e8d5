from phylospark.cli import main

main()
