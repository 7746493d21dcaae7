"""RP2040 and RP2350 peripherals: PIO programs fed by DMA."""
