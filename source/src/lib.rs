//! The storage behind a volume, through OpenDAL.
