//! What Larder's parts say to each other.
