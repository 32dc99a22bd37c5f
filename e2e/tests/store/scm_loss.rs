//! What SCM does when disks are missing, its own included.
