//! Cache settings by path. The first matching glob wins.

use std::{fmt, str::FromStr, sync::Arc};

use globset::{GlobBuilder, GlobSet, GlobSetBuilder};
use serde::{Deserialize, Serialize};

use super::CacheMode;
use crate::{
    Error, Result,
    units::{Size, Span},
};

const MAX_RULES: usize = 64;
const MAX_GLOB: usize = 512;
const MAX_TAG: usize = 63;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Rule {
    /// A glob, from the volume's root. `*` stays within one name, `**` does not, and `dir/` means `dir/**`.
    pub path: String,
    pub cache: CacheMode,
    /// Counted from the last access.
    pub max_age: Option<Span>,
    /// The budget on each node.
    pub size: Option<Size>,
    /// Never serve these files from the memory tier.
    pub force_disk: bool,
    pub tags: Vec<String>,
}

/// Rules that have been checked, in order.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(try_from = "Vec<Rule>", into = "Vec<Rule>")]
pub struct Rules {
    list: Vec<Rule>,
    globs: Arc<GlobSet>,
}

impl Rules {
    /// Errors begin with the field, as in `rules[1].path: …`.
    pub fn new(list: Vec<Rule>) -> Result<Self> {
        if list.len() > MAX_RULES {
            return Err(Error::invalid(format!("rules: there are {}; at most {MAX_RULES} are allowed", list.len())));
        }
        let mut globs = GlobSetBuilder::new();
        for (index, rule) in list.iter().enumerate() {
            let refuse = |why: String| Error::invalid(format!("rules[{index}].{why}"));
            globs.add(rule.check().map_err(refuse)?);
            let covers = |earlier: &Rule| ["**", &rule.glob()].contains(&&*earlier.glob());
            if let Some(at) = list[..index].iter().position(covers) {
                let path = &rule.path;
                return Err(refuse(format!("path: rules[{at}] matches all of {path:?} first; reorder or merge them")));
            }
        }
        let globs =
            globs.build().map_err(|error| Error::invalid(format!("rules: {}; simplify the globs", error.kind())))?;
        Ok(Self { list, globs: Arc::new(globs) })
    }

    pub fn list(&self) -> &[Rule] {
        &self.list
    }

    pub fn is_empty(&self) -> bool {
        self.list.is_empty()
    }

    /// `path` is a file's, from the volume's root.
    pub fn find(&self, path: &str) -> Option<&Rule> {
        self.globs.matches(path.trim_start_matches('/')).into_iter().min().map(|index| &self.list[index])
    }
}

impl Rule {
    /// A duration, where a bare number is seconds.
    pub fn parse_max_age(text: &str) -> Result<Span> {
        Span::parse_with_default_unit(text, "s")
    }

    fn glob(&self) -> String {
        let path = self.path.strip_prefix("./").unwrap_or(&self.path).trim_start_matches('/');
        if path.is_empty() || path.ends_with('/') { format!("{path}**") } else { path.to_owned() }
    }

    fn check(&self) -> Result<globset::Glob, String> {
        if self.path.is_empty() || self.path.len() > MAX_GLOB {
            return Err(format!("path: give a glob of up to {MAX_GLOB} bytes, such as raw/** or **/*.bin"));
        }
        let limits = [
            ("maxAge", self.max_age.is_some()),
            ("size", self.size.is_some()),
            ("forceDisk", self.force_disk),
            ("tags", !self.tags.is_empty()),
        ];
        if let Some((field, _)) = limits.iter().find(|(_, given)| *given && self.cache == CacheMode::Off) {
            return Err(format!("{field}: nothing is cached under `cache: off`; remove one of the two"));
        }
        for (field, zero) in [("maxAge", self.max_age == Some(Span::secs(0))), ("size", self.size == Some(Size(0)))] {
            if zero {
                return Err(format!("{field}: 0 keeps nothing; use `cache: off`, or leave it out for no limit"));
            }
        }
        let plain = |c: char| c.is_ascii_alphanumeric() || "-_./".contains(c);
        if let Some(tag) = self.tags.iter().find(|tag| tag.is_empty() || tag.len() > MAX_TAG || !tag.chars().all(plain))
        {
            return Err(format!("tags: {tag:?} is not a tag; use up to {MAX_TAG} letters, digits and -_./"));
        }
        let glob = GlobBuilder::new(&self.glob()).literal_separator(true).build();
        glob.map_err(|error| format!("path: {:?} is not a glob: {}", self.path, error.kind()))
    }
}

/// As on the command line: `raw/**:maxAge=1h,size=4Gi,forceDisk,tag=raw`.
impl FromStr for Rule {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let form = "write it like 'raw/**:cache=mirror,maxAge=1h,size=4Gi,forceDisk,tag=raw'";
        let (path, settings) = text.rsplit_once(':').ok_or_else(|| Error::invalid(form))?;
        let mut rule = Self { path: path.into(), ..Self::default() };
        for setting in settings.split(',').map(str::trim).filter(|setting| !setting.is_empty()) {
            let (name, value) = setting.split_once('=').unwrap_or((setting, ""));
            match (name.replace(['_', '-'], "").to_lowercase().as_str(), value) {
                ("cache", value) => rule.cache = value.parse()?,
                ("maxage", value) => rule.max_age = Some(Self::parse_max_age(value)?),
                ("size", value) => rule.size = Some(value.parse()?),
                ("forcedisk", "" | "true" | "false") => rule.force_disk = value != "false",
                ("tag" | "tags", value) => rule.tags.push(value.into()),
                _ => return Err(Error::invalid(format!("{setting:?} is not a setting of a rule; {form}"))),
            }
        }
        rule.check().map_err(Error::invalid)?;
        Ok(rule)
    }
}

impl TryFrom<Vec<Rule>> for Rules {
    type Error = Error;

    fn try_from(list: Vec<Rule>) -> Result<Self> {
        Self::new(list)
    }
}

impl From<Rules> for Vec<Rule> {
    fn from(rules: Rules) -> Self {
        rules.list
    }
}

impl PartialEq for Rules {
    fn eq(&self, other: &Self) -> bool {
        self.list == other.list
    }
}

impl fmt::Debug for Rules {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.list.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::{VolumeSpec, WriteMode};

    fn rules(texts: &[&str]) -> Result<Rules> {
        Rules::new(texts.iter().map(|text| text.parse()).collect::<Result<_>>()?)
    }

    #[test]
    fn the_first_matching_glob_wins() {
        let rules = rules(&["raw/keep/:", "/raw/**:", "*.{tmp,log}:", "**/*.bin:"]).unwrap();
        for (path, wanted) in [
            ("raw/keep/a/b.bin", Some("raw/keep/")),
            ("raw/b.bin", Some("/raw/**")),
            ("a.log", Some("*.{tmp,log}")),
            ("a/a.log", None),
            ("b.bin", Some("**/*.bin")),
            ("rawer/b", None),
        ] {
            assert_eq!(rules.find(path).map(|rule| rule.path.as_str()), wanted, "{path}");
        }
    }

    #[test]
    fn rules_are_stored_and_set_the_write_mode() {
        let rules =
            rules(&["a/:cache=off", "b/:cache=mirror", "c/:cache=writethrough,max-age=90,size=1G,tag=x"]).unwrap();
        assert_eq!(rules.list()[2].max_age, Some(Span::secs(90)));
        let spec =
            VolumeSpec { source: Some(Default::default()), write_mode: WriteMode::Cache, rules, ..Default::default() };
        let stored = VolumeSpec::from_json(&spec.to_json()).unwrap();
        assert_eq!(stored, spec);
        let modes = ["a/f", "b/f", "c/f", "f"].map(|path| stored.write_mode_at(path));
        assert_eq!(modes, [WriteMode::Through, WriteMode::CacheThrough, WriteMode::Cache, WriteMode::Cache]);
        assert!(VolumeSpec { source: None, ..spec }.check().unwrap_err().message.starts_with("rules[0].cache: off"));
    }

    #[test]
    fn a_refusal_names_the_field() {
        for (texts, words) in [
            (&["a[:"][..], "path: \"a[\" is not a glob"),
            (&[":size=1G"], "path: give a glob"),
            (&["a:cache=on"], "off, mirror, writeThrough"),
            (&["a:cache=off,size=1G"], "size: nothing is cached"),
            (&["a:maxAge=0"], "maxAge: 0"),
            (&["a:size=-1"], "not a size"),
            (&["a:tag=x y"], "tags: \"x y\""),
            (&["a:colour=red"], "colour"),
            (&["a/:", "/a/**:"], "rules[1].path: rules[0]"),
            (&["**:", "a:"], "rules[1].path: rules[0]"),
        ] {
            let message = rules(texts).unwrap_err().message;
            assert!(message.contains(words), "{message}");
        }
    }

    proptest::proptest! {
        #[test]
        fn any_rule_is_refused_or_survives_being_stored(
            text in r"([a/*?\[\]{},!\\.-]|\PC){0,8}:((cache|size|maxAge|tag|forceDisk)=?(off|1|9{20}|G|h|\PC){0,2},){0,3}",
        ) {
            if let Ok(rules) = rules(&[&text]) {
                let spec = VolumeSpec { rules, ..Default::default() };
                assert_eq!(VolumeSpec::from_json(&spec.to_json()), Ok(spec));
            }
        }
    }
}
