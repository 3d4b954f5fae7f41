//! Damaged input for every parser written here: none may panic, or allocate far more than it read.

mod availability;
mod checkpoint;
mod cursor;
mod mutate;
mod property;
mod redis_info;
mod report;
mod topology;
