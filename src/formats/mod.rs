//! Files and bodies to arrays, and back.
