"""Runs the check on small workspaces, each with one fault or none."""

import subprocess
import sys
import tempfile
import unittest
from pathlib import Path

SOUND = {
    "layers.toml": 'crates = ["low < high"]\n[modules]\n"low/src" = ["a < b c"]',
    "Cargo.toml": '[workspace]\nmembers = ["low", "high", "e2e"]',
    "low/Cargo.toml": '[package]\nname = "x-low"\n[dev-dependencies]\nx-high.workspace = true\n',
    "low/src/lib.rs": "mod a; mod b; mod c; pub use b::{Thing as Renamed, deep};",
    "low/src/a.rs": "pub struct Base;",
    "low/src/b/mod.rs": "use crate::a::Base; pub mod deep; pub struct Thing;",
    "low/src/b/deep.rs": "pub fn f() {}",
    "low/src/c.rs": "",
    "high/Cargo.toml": '[package]\nname = "x-high"\n[dependencies]\nx-low.workspace = true\n',
    "high/src/main.rs": "mod top; mod other;",
    "high/src/other.rs": "use crate::top::one;",
    "high/src/top.rs": "mod one; mod two; mod left; mod right; pub use two::Two;",
    "high/src/top/left.rs": "use super::{right, one};",
    "high/src/top/right.rs": "use super::left;",
    "high/src/top/one.rs": "mod inner;",
    "high/src/top/one/inner.rs": "use super::super::Two;",
    "high/src/top/two.rs": "mod inner; pub struct Two;",
    "high/src/top/two/inner.rs": "",
}


def complaints(file: str, addition: str) -> str:
    with tempfile.TemporaryDirectory() as workspace:
        for name, text in {**SOUND, file: SOUND.get(file, "") + addition}.items():
            Path(workspace, name).parent.mkdir(parents=True, exist_ok=True)
            Path(workspace, name).write_text(text)
        command = [sys.executable, "-B", str(Path(__file__).with_name("check.py")), workspace]
        result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert result.returncode == (1 if result.stderr else 0), result
    return result.stderr


class Layers(unittest.TestCase):
    def test_an_import_upwards_fails_however_it_is_written(self) -> None:
        for code in [
            "use crate::b;",
            "use crate::{a::Base, b::{deep::{self, f}}};",
            "use super::b::Thing as Other;",
            "fn g() { if true { crate::b::deep::f() } }",
            "fn g<'a>(_: &'a str, _: char) -> Vec<super::b::Thing> { g(\"//\", '\"') }",
            "use crate::Renamed;",
            "fn g() { crate::deep::f() }",
            "use crate::*; struct S(Renamed);",
            "use crate as root; struct S(root::Renamed);",
            "macro_rules! m { () => { $crate::b::Thing } }",
            "mod inner { use super::super::b; }",
            "#[cfg(test)] use std::{io, fs}; use crate::b;",
            "struct S { #[cfg(test)] a: u8, b: crate::Renamed }",
            "#[cfg(not(test))] use crate::b;",
        ]:
            with self.subTest(code):
                self.assertIn("low/src/a.rs:2: a uses b, which layers.toml", complaints("low/src/a.rs", f"\n{code}"))

    def test_tests_comments_and_text_may_name_anything(self) -> None:
        for code in [
            "#[cfg(test)] mod tests { use crate::b; }",
            "#[cfg(test)] mod in_a_file_of_its_own;",
            "#[cfg(any(test, clippy, fuzzing))] pub fn f<A, B>() { crate::b::deep::f() }",
            "#[tokio::test(start_paused = true)] async fn t() { crate::b::deep::f() }",
            '// crate::b\n/* use crate::b; */ const S: [&str; 2] = ["\\" crate::b", r#"" crate::b"#];',
            "use crate::*; use other::b; fn g(deep: u8) -> impl Sized + use<> { b::c(deep) }",
        ]:
            with self.subTest(code):
                self.assertEqual(complaints("low/src/a.rs", code), "")

    def test_modules_of_one_layer_stay_apart(self) -> None:
        self.assertIn("c uses b, which", complaints("low/src/c.rs", "use crate::b;"))

    def test_a_cargo_dependency_upwards_fails(self) -> None:
        for table in [
            "[dependencies]\nx-high.workspace = true",
            '[target."cfg(unix)".build-dependencies]\nother = { package = "x-high" }',
        ]:
            self.assertIn("low/Cargo.toml: low uses high, which", complaints("low/Cargo.toml", table))

    def test_the_file_names_all_that_is_there_and_no_more(self) -> None:
        self.assertIn("low/src lacks d", complaints("low/src/lib.rs", "mod d {}"))
        self.assertIn("high/src names gone", complaints("layers.toml", '\n"high/src" = ["top < other gone"]'))
        self.assertIn("no folder high/src/gone", complaints("layers.toml", '\n"high/src/gone" = []'))


class Circles(unittest.TestCase):
    def test_between_top_level_modules(self) -> None:
        said = complaints("high/src/top/two/inner.rs", "fn f() { crate::other::g() }")
        self.assertIn("high/src: a circle among other, top", said)
        self.assertIn("high/src/top/two/inner.rs:1: top uses other", said)

    def test_between_sub_folders_also_by_way_of_a_file(self) -> None:
        for code in ["use crate::top::one;", "use super::super::right;"]:
            self.assertIn("high/src/top: a circle among one, two", complaints("high/src/top/two/inner.rs", code))

    def test_the_files_of_a_folder_may_use_each_other(self) -> None:
        self.assertEqual(complaints("high/src/top/one/inner.rs", "use crate::top::left;"), "")
