"""What is unknown: the interface (`base`), `A·φ` (`linear`) and `GreyBox` (`physical`)."""
