"""Models of the PIO and DMA peripherals in `drivers.rp2`. Each has `build(hardware)`."""
