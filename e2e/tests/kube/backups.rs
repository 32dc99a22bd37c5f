//! OzoneBackup and OzoneRestore.
