//! What the store knows of a file, and how that is written down. No I/O but on the bytes that it is given.

mod layout;
mod pages;
mod record;
mod state;

use serde::{Deserialize, Serialize};

pub use self::{layout::*, pages::*, record::*, state::*};

/// In order of eviction.
#[derive(Debug, Clone, Copy, Default, PartialEq, PartialOrd, Serialize, Deserialize)]
pub enum Class {
    #[default]
    Trial,
    /// Protected, but used only once.
    Once,
    Hot,
}

impl Class {
    /// The highest class that may be evicted for a member of this one.
    pub fn max_reach(self) -> Self {
        if self == Self::Trial { Self::Once } else { Self::Hot }
    }
}
