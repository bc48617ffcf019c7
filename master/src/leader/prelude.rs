//! All that the leader takes from this crate's lower layers. A `Plan` is what a function on a `Txn` returns.

pub(super) use larder_protocol::{Ino, pb};

pub(super) use crate::{
    config::{Config, Limits},
    lease::{ChangeId, Leases, NodeId, Pins, Tokens},
    namespace::{
        self, Answer, Cluster, ContentStatus, Counters, Directory, Effects, Export, Holder, InodeRecord, Job, Key,
        Lane, LateWrite, LoadLane, LoadRecord, LossReport, Need, Nodes, Orders, Place, Result as Plan, STRIDE_BYTES,
        STRIDE_FILES, Seen, Sequence, SessionRecord, Subject, Txn, Volume, VolumeKeys, VolumeRecord, check_name,
        check_path, is_within, keys, records, split_key,
    },
    queue::{
        Discard, DiscardError, Ended, Pass, Pending, SourceStat, Stage, Step, Survey, Waiting, What, awaits_holders,
    },
    raft::{Replica, Term, not_leader},
    storage::{self, Batch, Changes, Layered, Lock, Row, Rows, Store, blocking, dump},
};
