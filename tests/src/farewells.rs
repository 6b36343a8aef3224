//! farewells.
