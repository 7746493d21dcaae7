"""What the drivers of Intan's RHD and RHS chips share."""
