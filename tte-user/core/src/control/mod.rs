//! The controller.

mod settings;

pub use settings::{Policy, Settings, SettingsError, SplitMode, Strategy, UnknownName};
