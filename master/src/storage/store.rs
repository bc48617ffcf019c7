//! The committed rows: recent changes in memory, over a redb checkpoint.
//!
//! Applying a change touches no disk. What a crash takes from memory is replayed from the log, which is
//! kept from the checkpoint on. Async callers may read: see `waiting`.

use std::{path::Path, sync::Arc};

use bytes::Bytes;
use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use redb::{Database, ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition, WriteTransaction};

use super::{
    Batch, Changes, Error, Reserve, Result, Row, Rows, Scan, Types, block_in_place, codec, database_file::DatabaseFile,
    overlay, waiting::BRIEF,
};
use crate::config::Limits;

const FORMAT: u8 = 1;
/// The page cache is behind it, so a miss costs little. In local mode this shares a process with the cache node.
const CACHE_BYTES: usize = 32 << 20;
const ROWS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("rows");
const HEADER: TableDefinition<&str, &[u8]> = TableDefinition::new("header");

type Table = ReadOnlyTable<&'static [u8], &'static [u8]>;
/// The last log entry and membership that some rows reflect.
pub type Position = openraft::type_config::alias::SnapshotMetaOf<Types>;

pub struct Store {
    /// Held throughout a checkpoint. Empty once closed.
    database: Mutex<Option<Database>>,
    layers: RwLock<Layers>,
    file: Mutex<DatabaseFile>,
    reserve: Arc<Reserve>,
}

#[derive(Default)]
pub struct Layers {
    recent: Changes,
    /// Being written by a checkpoint.
    frozen: Arc<Changes>,
    table: Option<Table>,
    pub position: Position,
    pub unsaved_bytes: usize,
}

fn failed(error: impl Into<redb::Error>) -> Error {
    Error::Database(Arc::new(error.into()))
}

fn owned_row(key: &[u8], value: &[u8]) -> Row {
    (Bytes::copy_from_slice(key), Bytes::copy_from_slice(value))
}

impl Store {
    /// The file is locked while `approve` runs, and is changed only if it is sound and that succeeds.
    pub fn open_if<T>(
        path: &Path,
        reserve: Arc<Reserve>,
        limits: &Limits,
        approve: impl FnOnce(&Position) -> Result<T>,
    ) -> Result<(Self, T)> {
        // Made under another name, because a crash while a database is being made leaves one that can't be opened.
        if !path.try_exists()? {
            let draft = path.with_extension("new");
            let _ = std::fs::remove_file(&draft);
            drop(Database::create(&draft).map_err(failed)?);
            std::fs::rename(&draft, path)?;
        }
        let is_large = path.metadata()?.len() > limits.verified_at_start;
        let quick = is_large.then(|| DatabaseFile::with_saved_checksums(path)).flatten();
        let (file, database, position) = match quick.map(|file| load(path, file, false)) {
            Some(loaded) if !loaded.as_ref().is_err_and(Error::is_damage) => loaded?,
            _ => load(path, DatabaseFile::unverified(path)?, true)?,
        };
        let approved = approve(&position.clone().unwrap_or_default())?;
        file.accept(&reserve)?;
        if position.is_none() {
            save(&database, &Position::default(), |write| write.open_table(ROWS).map(drop).map_err(failed))?;
        }
        let (table, position) = (Some(table(&database)?), position.unwrap_or_default());
        let layers = RwLock::new(Layers { table, position, ..Layers::default() });
        Ok((Self { database: Mutex::new(Some(database)), layers, file: Mutex::new(file), reserve }, approved))
    }

    /// False if its file has been deleted. Blocks.
    pub fn is_in_place(&self) -> bool {
        let file = self.file.lock().clone();
        file.is_in_place()
    }

    /// Writes the last checkpoint to where its file was, and goes on with that. Blocks.
    pub fn put_back(&self) -> Result<()> {
        let mut slot = self.database.lock();
        let old = self.file.lock().clone();
        if old.is_in_place() {
            return Ok(());
        }
        slot.as_ref().ok_or(Error::Closed)?;
        old.copy_back()?;
        let open = || -> Result<_> {
            let (file, database, _) = load(old.path(), DatabaseFile::unverified(old.path())?, true)?;
            file.accept(&self.reserve)?;
            Ok((file, table(&database)?, database))
        };
        let (file, table, database) = open().inspect_err(|_| drop(std::fs::remove_file(old.path())))?;
        self.layers.write().table = Some(table);
        *self.file.lock() = file;
        *slot = Some(database);
        Ok(())
    }

    /// What a read has found since opening. The master must then stop.
    pub fn damage(&self) -> Option<Error> {
        self.file.lock().damage()
    }

    /// Holds up `apply`, so drop it soon.
    pub fn view(&self) -> RwLockReadGuard<'_, Layers> {
        self.layers.try_read_for(BRIEF).unwrap_or_else(|| block_in_place(|| self.layers.read()))
    }

    pub fn apply(&self, batch: Batch, advance: impl FnOnce(&mut Position)) -> Result<()> {
        let bytes = batch.bytes();
        let changes = batch.into_changes()?;
        let mut layers = self.layers.try_write_for(BRIEF).unwrap_or_else(|| block_in_place(|| self.layers.write()));
        layers.recent.extend(changes);
        layers.unsaved_bytes += bytes;
        advance(&mut layers.position);
        Ok(())
    }

    /// Makes all that has been applied durable. Blocks.
    pub fn checkpoint(&self) -> Result<()> {
        let mut slot = self.database.lock();
        let database = slot.as_ref().ok_or(Error::Closed)?;
        let (frozen, position) = {
            let mut layers = self.layers.write();
            layers.frozen = Arc::new(std::mem::take(&mut layers.recent));
            layers.unsaved_bytes = 0;
            (layers.frozen.clone(), layers.position.clone())
        };
        let saved = save(database, &position, |write| {
            let mut table = write.open_table(ROWS).map_err(failed)?;
            frozen.iter().try_for_each(|(key, value)| match value {
                Some(value) => table.insert(&key[..], &value[..]).map(drop).map_err(failed),
                None => table.remove(&key[..]).map(drop).map_err(failed),
            })
        });
        // A later checkpoint would lack the frozen changes, so there must be none.
        let table = saved.and_then(|()| table(database)).inspect_err(|_| *slot = None)?;
        let mut layers = self.layers.write();
        (layers.table, layers.frozen) = (Some(table), Arc::default());
        Ok(())
    }

    /// The last checkpoint, which later changes don't disturb. Blocks.
    pub fn saved(&self) -> Result<(Position, impl Iterator<Item = Result<Row>> + Send + use<>)> {
        let slot = self.database.lock();
        let database = slot.as_ref().ok_or(Error::Closed)?;
        let rows = table(database)?.range_owned(..).map_err(failed)?;
        let rows = rows.map(|row| row.map(|(key, value)| owned_row(key.value(), value.value())).map_err(failed));
        Ok((read_position(database)?.unwrap_or_default(), rows))
    }

    /// Replaces everything, atomically. Blocks.
    pub fn replace(&self, position: Position, mut rows: impl Iterator<Item = Result<Row>>) -> Result<()> {
        let slot = self.database.lock();
        let database = slot.as_ref().ok_or(Error::Closed)?;
        save(database, &position, |write| {
            write.delete_table(ROWS).map_err(failed)?;
            let mut table = write.open_table(ROWS).map_err(failed)?;
            rows.try_for_each(|row| row.and_then(|(key, value)| table.insert(&*key, &*value).map(drop).map_err(failed)))
        })?;
        *self.layers.write() = Layers { table: Some(table(database)?), position, ..Layers::default() };
        Ok(())
    }

    /// Lets go of the file although calls in flight may still refer to the store. Blocks.
    pub fn close(&self) {
        let mut slot = self.database.lock();
        self.layers.write().table = None;
        *slot = None;
    }
}

fn load(path: &Path, file: DatabaseFile, verify: bool) -> Result<(DatabaseFile, Database, Option<Position>)> {
    let mut builder = Database::builder();
    builder.set_cache_size(CACHE_BYTES).set_check_integrity_on_open(verify);
    let loaded = builder.create_with_backend(file.clone()).map_err(|error| match error.into() {
        redb::Error::DatabaseAlreadyOpen => Error::InUse,
        redb::Error::Io(error) if error.raw_os_error().is_some() => Error::File(path.into(), error.into()),
        error => Error::damaged(path, error),
    });
    let loaded = loaded.and_then(|database| read_position(&database).map(|it| (file.clone(), database, it)));
    loaded.map_err(|error| file.damage().unwrap_or(error))
}

fn table(database: &Database) -> Result<Table> {
    database.begin_read().map_err(failed)?.open_table(ROWS).map_err(failed)
}

fn read_position(database: &impl ReadableDatabase) -> Result<Option<Position>> {
    let header = match database.begin_read().map_err(failed)?.open_table(HEADER) {
        Err(redb::TableError::TableDoesNotExist(_)) => return Ok(None),
        header => header.map_err(failed)?,
    };
    let Some(value) = header.get("position").map_err(failed)? else { return Ok(None) };
    match value.value() {
        [FORMAT, position @ ..] => codec::decode(position).map(Some),
        _ => Err(Error::NewerFormat("it".into())),
    }
}

fn save(database: &Database, position: &Position, fill: impl FnOnce(&WriteTransaction) -> Result<()>) -> Result<()> {
    let mut write = database.begin_write().map_err(failed)?;
    // Without it, opening after a crash reads the whole file.
    write.set_quick_repair(true);
    fill(&write)?;
    let value = [&[FORMAT][..], &codec::encode(position)].concat();
    write.open_table(HEADER).map_err(failed)?.insert("position", &value[..]).map_err(failed)?;
    write.commit().map_err(failed)
}

impl Rows for Layers {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        if let Some(value) = Changes::get(&self.recent, key).or_else(|| Changes::get(&self.frozen, key)) {
            return Ok(value.clone());
        }
        let value = self.table.as_ref().ok_or(Error::Closed)?.get(key).map_err(failed)?;
        Ok(value.map(|value| Bytes::copy_from_slice(value.value())))
    }

    fn scan(&self, from: &[u8], to: &[u8]) -> Scan<'_> {
        let range = self.table.as_ref().ok_or(Error::Closed).and_then(|table| table.range(from..to).map_err(failed));
        let saved: Scan<'_> = match range {
            Ok(rows) => Box::new(rows.map(|row| row.map(|it| owned_row(it.0.value(), it.1.value())).map_err(failed))),
            Err(error) => Box::new(std::iter::once(Err(error))),
        };
        overlay(&self.recent, from, to, overlay(&self.frozen, from, to, saved))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Store {
        pub fn open(path: &Path) -> Result<Self> {
            Self::open_if(path, Arc::default(), &crate::tests::LIMITS, |_| Ok(())).map(|(store, ())| store)
        }
    }

    fn apply(store: &Store, changes: &[(&'static str, Option<&'static str>)]) {
        let mut batch = Batch::default();
        batch.extend(&changes.iter().map(|(key, value)| (Bytes::from(*key), value.map(Bytes::from))).collect());
        store.apply(batch, |_| {}).unwrap();
    }

    fn contents(store: &Store) -> Vec<u8> {
        store.view().scan(b"", b"z").flat_map(|row| row.map(|(key, value)| [key, value].concat()).unwrap()).collect()
    }

    #[test]
    fn recent_changes_cover_the_checkpoint_and_only_that_is_saved() {
        let dir = tempfile::tempdir().unwrap();
        let store = Store::open(&dir.path().join("db")).unwrap();
        apply(&store, &[("a", Some("1")), ("c", Some("1")), ("e", Some("1"))]);
        store.checkpoint().unwrap();
        apply(&store, &[("a", None), ("b", Some("")), ("c", Some("2")), ("f", None)]);
        assert_eq!(contents(&store), b"bc2e1");
        assert_eq!(store.view().get(b"a").unwrap(), None);
        assert_eq!(crate::service::wire(Store::open(&dir.path().join("db")).err().unwrap()).errno, libc::EBUSY);
        store.close();
        assert_eq!(contents(&Store::open(&dir.path().join("db")).unwrap()), b"a1c1e1");
    }

    #[test]
    fn a_crash_during_the_first_start_does_not_spoil_the_second() {
        let dir = tempfile::tempdir().unwrap();
        std::fs::write(dir.path().join("db.new"), [0; 4096]).unwrap();
        assert_eq!(contents(&Store::open(&dir.path().join("db")).unwrap()), b"");
        assert!(!dir.path().join("db.new").exists());
    }

    /// Rows of 1,000 bytes, in two checkpoints. Returns the file as a crash would leave it, and the contents.
    fn fill(path: &Path, rows: u32) -> (Vec<u8>, Vec<u8>) {
        let store = Store::open(path).unwrap();
        for half in [0..rows / 2, rows / 2..rows] {
            let row = |n: u32| (format!("k{n:06}").into(), Some(format!("<{n:06}>").repeat(125).into()));
            let mut batch = Batch::default();
            batch.extend(&half.map(row).collect());
            store.apply(batch, |_| {}).unwrap();
            store.checkpoint().unwrap();
        }
        (std::fs::read(path).unwrap(), contents(&store))
    }

    fn place_of(bytes: &[u8], row: &[u8]) -> usize {
        bytes.windows(row.len()).position(|window| window == row).unwrap()
    }

    #[test]
    fn a_flipped_bit_changes_no_row_or_is_refused_with_the_file_untouched() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("db");
        let (whole, rows) = fill(&path, 20);
        let used = (0..whole.len()).step_by(4096).filter(|page| whole[*page] != 0);
        let mut refusals = 0;
        // Byte 9 picks one of two commits, and only the log can tell that it is the older.
        for at in (0..320).step_by(7).chain(used.flat_map(|page| [page, page + 2, page + 5, page + 90])) {
            let mut bytes = whole.clone();
            bytes[at] ^= 1 << (at % 8);
            std::fs::write(&path, &bytes).unwrap();
            match Store::open(&path) {
                Ok(store) => assert!(contents(&store) == rows, "byte {at}"),
                Err(error) => {
                    assert!(
                        error.is_damage() && error.to_string().contains(path.to_str().unwrap()),
                        "byte {at}: {error}"
                    );
                    assert!(std::fs::read(&path).unwrap() == bytes, "byte {at}");
                    refusals += 1;
                }
            }
        }
        assert!(refusals > 0);
    }

    #[test]
    fn a_large_database_is_verified_as_it_is_read() {
        let dir = tempfile::tempdir().unwrap();
        let (path, sums) = (dir.path().join("db"), dir.path().join("db.sums"));
        let (_, rows) = fill(&path, 3000);
        let spoil = |path: &Path, at: usize| {
            let file = std::fs::File::options().write(true).open(path).unwrap();
            std::os::unix::fs::FileExt::write_all_at(&file, b"spoilt", at as u64).unwrap();
        };
        assert!(load(&path, DatabaseFile::with_saved_checksums(&path).unwrap(), false).is_ok());
        spoil(&sums, 4);
        assert!(contents(&Store::open(&path).unwrap()) == rows, "only the checksums were wrong");

        let file = DatabaseFile::with_saved_checksums(&path).unwrap();
        file.accept(&Arc::default()).unwrap();
        let at = place_of(&std::fs::read(&path).unwrap(), b"<002000>");
        let read = || redb::StorageBackend::read(&file, at as u64 / 4096 * 4096, &mut [0; 4096]).map_err(failed);
        read().unwrap();
        spoil(&path, at);
        assert_eq!(crate::service::wire(read().unwrap_err()).errno, larder_protocol::Error::UNAVAILABLE);
        assert!(file.damage().unwrap().to_string().contains("db is damaged"));
        assert!(Store::open(&path).err().unwrap().is_damage());
    }

    #[test]
    fn a_newer_format_is_refused_and_left_untouched() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("db");
        let database = Database::create(&path).unwrap();
        let write = database.begin_write().unwrap();
        write.open_table(HEADER).unwrap().insert("position", &[FORMAT + 1][..]).unwrap();
        write.commit().unwrap();
        drop(database);
        let before = std::fs::read(&path).unwrap();
        assert!(Store::open(&path).err().unwrap().to_string().contains("newer version"));
        assert!(std::fs::read(&path).unwrap() == before);
    }

    #[test]
    fn checksums_that_were_dropped_come_back_whole() {
        let dir = tempfile::tempdir().unwrap();
        let (path, sums) = (dir.path().join("db"), dir.path().join("db.sums"));
        fill(&path, 30_000);
        let store = Store::open(&path).unwrap();
        std::fs::remove_file(&sums).unwrap();
        apply(&store, &[("a", Some("1"))]);
        store.checkpoint().unwrap();
        store.close();
        let (bytes, file) = (std::fs::read(&path).unwrap(), DatabaseFile::with_saved_checksums(&path).unwrap());
        for row in [1000, 15_000, 29_000] {
            let page = place_of(&bytes, format!("<{row:06}>").as_bytes()) as u64 / 4096 * 4096;
            redb::StorageBackend::read(&file, page, &mut [0; 4096]).unwrap();
        }
    }
}
