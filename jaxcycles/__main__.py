from jaxcycles.cli import main

main()
