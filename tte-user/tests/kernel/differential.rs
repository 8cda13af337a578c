//! tte's verdict for an address, compared with the kernel's.
