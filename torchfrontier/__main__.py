from torchfrontier.cli import main

main(prog_name="torchfrontier")
