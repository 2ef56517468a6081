from sbt_jax.cli import main

main()
