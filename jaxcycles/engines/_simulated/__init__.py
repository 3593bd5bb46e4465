"""What the engines that only simulate share: their runs, and searches through noise."""
