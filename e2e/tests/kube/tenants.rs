//! The limits that an OzoneCluster sets on the namespaces that use it.
