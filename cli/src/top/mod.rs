//! `slim top`: the [`meter`] measures, [`rows`] lays out, and the [`screen`] draws.

mod meter;
pub mod rows;
mod screen;

pub use meter::Meter;
pub use rows::View;
pub use screen::show;
