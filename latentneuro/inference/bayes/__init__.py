"""The engines that give draws: SVI and NUTS."""
