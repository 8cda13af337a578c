//! What XDP does to each network driver.
