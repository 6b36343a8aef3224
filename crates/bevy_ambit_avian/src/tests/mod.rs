//! The same scenes in two dimensions and in three, through real apps.

mod dim2;
mod dim3;
