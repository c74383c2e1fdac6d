//! Reading and rewriting heads.

pub(super) mod rewrite;
pub(super) mod summary;
