//! A volume's settings, with every default filled in, and the shape of a node's cache.

mod rules;
mod ttl;

use std::{collections::BTreeMap, fmt, path::PathBuf, str::FromStr};

use serde::{Deserialize, Serialize};

pub use self::{
    rules::{Rule, Rules},
    ttl::{TTL_ACTION_ATTRIBUTE, TTL_ATTRIBUTE, Ttl, TtlChecker},
};
use crate::{
    Error, Result,
    units::{Size, Span},
};

/// Enums of words. Case, `_` and `-` don't count when reading, which admits other products' spellings.
macro_rules! words {
    ($($(#[$doc:meta])* $name:ident { $($(#[$meta:meta])* $variant:ident = $word:literal,)+ })+) => {$(
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(try_from = "String")]
        pub enum $name { $($(#[$meta])* #[serde(rename = $word)] $variant,)+ }

        impl $name {
            pub const WORDS: &[&str] = &[$($word),+];
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(Self::WORDS[*self as usize])
            }
        }

        impl FromStr for $name {
            type Err = Error;

            fn from_str(text: &str) -> Result<Self> {
                let plain = text.replace(['_', '-'], "");
                $(if plain.eq_ignore_ascii_case($word) { return Ok(Self::$variant); })+
                Err(Error::invalid(format!("{text:?} is not one of {}", Self::WORDS.join(", "))))
            }
        }

        impl TryFrom<String> for $name {
            type Error = Error;

            fn try_from(text: String) -> Result<Self> {
                text.parse()
            }
        }
    )+};
}

words! {
    /// Where data must be before `close` and `fsync` return.
    WriteMode {
        Cache = "cache",
        Through = "through",
        CacheThrough = "cacheThrough",
        #[default]
        AsyncThrough = "asyncThrough",
    }

    /// Whether markers and deletes wait for the uploads that came before them.
    UploadOrder {
        #[default]
        Safe = "safe",
        Any = "any",
    }

    /// Whether each open asks the source.
    Consistency {
        #[default]
        None = "none",
        Always = "always",
    }

    /// What a miss loads beyond the bytes that were asked for.
    AutoLoad {
        #[default]
        Adaptive = "adaptive",
        WholeFile = "wholeFile",
        None = "none",
    }

    /// What a tier is made of, fastest first.
    Medium {
        Memory = "memory",
        #[default]
        Ssd = "ssd",
        Hdd = "hdd",
    }

    /// How the files under a rule use the cache.
    CacheMode {
        Off = "off",
        Mirror = "mirror",
        #[default]
        WriteThrough = "writeThrough",
    }

    /// What becomes of a file when its TTL is over.
    TtlAction {
        None = "none",
        #[default]
        Delete = "delete",
        Persist = "persist",
        Evict = "evict",
        Flush = "flush",
    }
}

impl WriteMode {
    /// Callers wait for the source.
    pub fn is_synchronous(self) -> bool {
        matches!(self, Self::Through | Self::CacheThrough)
    }
}

/// Unknown fields are ignored, because a newer version may have written them.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct VolumeSpec {
    /// None for a scratch volume.
    pub source: Option<SourceSpec>,
    pub read_only: bool,
    pub write_mode: WriteMode,
    pub upload_order: UploadOrder,
    pub consistency: Consistency,
    /// 0: never.
    pub refresh_interval: Span,
    /// How long a call waits for a source that fails in a way that may pass. 0: it does not wait.
    pub source_timeout: Span,
    /// 0: nothing expires, and reads put nothing into the cache.
    pub ttl: Span,
    /// None is `delete`, but spares data that is nowhere else.
    pub ttl_action: Option<TtlAction>,
    pub soft_delete: bool,
    pub auto_load: AutoLoad,
    pub replicas: u32,
    pub passthrough: bool,
    /// The kernel opens files without asking, and each version of an object is a new inode.
    pub skip_open: bool,
    pub imported: Imported,
    pub quota: Option<Size>,
    pub rules: Rules,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct SourceSpec {
    pub url: String,
    /// OpenDAL's options. Never credentials: this is stored.
    pub options: BTreeMap<String, String>,
    /// It can't be opened without the `Credentials` that travel beside it.
    pub needs_credentials: bool,
    /// It may use the process's own environment, profiles and cloud identity.
    pub ambient_credentials: bool,
    /// It may reach link-local addresses.
    pub link_local: bool,
}

/// The owner and permissions of what comes from the source.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Imported {
    pub uid: u32,
    pub gid: u32,
    pub file_mode: u32,
    pub dir_mode: u32,
}

impl Default for Imported {
    fn default() -> Self {
        Self { uid: 0, gid: 0, file_mode: 0o666, dir_mode: 0o777 }
    }
}

impl Default for VolumeSpec {
    fn default() -> Self {
        Self {
            source: None,
            read_only: false,
            write_mode: WriteMode::default(),
            upload_order: UploadOrder::default(),
            consistency: Consistency::default(),
            refresh_interval: Span::secs(60),
            source_timeout: Span::secs(300),
            ttl: Span::secs(7 * 24 * 3600),
            ttl_action: None,
            soft_delete: false,
            auto_load: AutoLoad::default(),
            replicas: 2,
            passthrough: true,
            skip_open: false,
            imported: Imported::default(),
            quota: None,
            rules: Rules::default(),
        }
    }
}

impl VolumeSpec {
    pub fn from_json(json: &str) -> Result<Self> {
        serde_json::from_str(json).map_err(|error| Error::invalid(format!("bad volume settings: {error}")))
    }

    /// For the file at `path`, from the volume's root.
    pub fn write_mode_at(&self, path: &str) -> WriteMode {
        match self.rules.find(path).map(|rule| rule.cache) {
            Some(CacheMode::Off) => WriteMode::Through,
            Some(CacheMode::Mirror) => WriteMode::CacheThrough,
            Some(CacheMode::WriteThrough) | None => self.write_mode,
        }
    }

    /// Refuses settings that contradict each other. Errors begin with the field.
    pub fn check(&self) -> Result<()> {
        let refuse = |message: String| Err(Error::invalid(message));
        if self.quota == Some(Size(0)) {
            return refuse("quota: 0 leaves no room; give a size such as 100Gi, or leave it out for no cap".into());
        }
        if let Some(lack) = self.skip_open.then(|| self.lack_for_skipping_open()).flatten() {
            return refuse(format!("skipOpen: it needs {lack}; change that, or leave skipOpen out"));
        }
        if self.source.is_some() {
            return Ok(());
        }
        if self.write_mode.is_synchronous() {
            return refuse(format!("writeMode: {} needs a source; add one, or use cache", self.write_mode));
        }
        self.ttl_action.unwrap_or_default().check(self).map_err(|error| error.context("ttlAction"))?;
        if self.soft_delete {
            return refuse("softDelete: it needs a source; add one, or leave it out".into());
        }
        if self.consistency == Consistency::Always {
            return refuse("consistency: always needs a source; add one, or use none".into());
        }
        match self.rules.list().iter().enumerate().find(|(_, rule)| rule.cache != CacheMode::WriteThrough) {
            Some((index, rule)) => refuse(format!("rules[{index}].cache: {} needs a source; add one", rule.cache)),
            None => Ok(()),
        }
    }

    fn lack_for_skipping_open(&self) -> Option<&'static str> {
        let needs = [
            (self.source.is_some(), "a source"),
            (self.read_only, "readOnly"),
            (self.consistency == Consistency::None, "consistency: none"),
            (self.rules.list().iter().all(|rule| rule.cache == CacheMode::WriteThrough), "rules without off or mirror"),
        ];
        needs.into_iter().find(|(met, _)| !met).map(|(_, need)| need)
    }

    pub fn to_json(&self) -> String {
        serde_json::to_string(self).expect("settings are plain data")
    }
}

/// One folder of a node's cache, or its memory. Written `MEDIUM:DIR:SIZE`, with no DIR for memory.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Tier {
    pub medium: Medium,
    /// Empty for memory.
    pub path: PathBuf,
    pub size: Size,
}

impl FromStr for Tier {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let bad = || Error::invalid(format!("{text:?} is not a tier; write it like ssd:/mnt/cache:50Gi or memory:1Gi"));
        let (medium, rest) = text.split_once(':').ok_or_else(bad)?;
        let (path, size) = rest.rsplit_once(':').unwrap_or(("", rest));
        let tier = Self { medium: medium.parse()?, path: path.into(), size: size.parse()? };
        if path.is_empty() == (tier.medium == Medium::Memory) { Ok(tier) } else { Err(bad()) }
    }
}

impl fmt::Display for Tier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}:{}", self.medium, self.path.display(), self.size)
    }
}
