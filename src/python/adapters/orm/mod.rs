//! Makes rows, through whichever ORM the project uses.

pub mod django;
pub mod rows;
pub mod sqlalchemy;
