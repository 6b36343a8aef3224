//! One suite for both back ends, through real apps in virtual time. It is inside the crate so that it
//! can put a faulty disk under redb.

mod disk;
mod faults;
mod files;
mod game;
mod hierarchies;
mod levels;
mod links;
mod loading;
mod outages;
mod players;
mod plugin;
mod restarts;
mod shapes;
mod site;
mod ticks;

/// Runs each test on a file, and on PostgreSQL.
macro_rules! on_both_back_ends {
    ($($test:ident),* $(,)?) => {
        mod on_a_file {
            $(#[test]
            fn $test() {
                super::$test(&crate::tests::site::Site::file());
            })*
        }

        #[cfg(feature = "postgres")]
        mod on_postgres {
            $(#[test]
            #[ignore = "needs PostgreSQL; run scripts/test-services"]
            fn $test() {
                super::$test(&crate::tests::site::Site::postgres());
            })*
        }
    };
}

use on_both_back_ends;
