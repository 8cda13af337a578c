//! Traffic that cannot take a backup, and what tte says of it.
