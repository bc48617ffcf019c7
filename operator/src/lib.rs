//! Turns Larder's resources into pods and volumes.
