//! Turns a CSI volume capability into the flags of a bind mount.

use larder_protocol::{Error, Result};
use rustix::mount::MountFlags;

use crate::{
    csi::{
        VolumeCapability,
        volume_capability::{AccessType, access_mode::Mode},
    },
    missing,
};

const OPTIONS: [(&str, MountFlags); 7] = [
    ("ro", MountFlags::RDONLY),
    ("rw", MountFlags::empty()),
    ("noexec", MountFlags::NOEXEC),
    ("nosuid", MountFlags::NOSUID),
    ("nodev", MountFlags::NODEV),
    ("noatime", MountFlags::NOATIME),
    ("relatime", MountFlags::RELATIME),
];

pub fn flags(capability: &VolumeCapability) -> Result<MountFlags> {
    let mount = match capability.access_type.as_ref().ok_or_else(|| missing("access_type"))? {
        AccessType::Mount(mount) => mount,
        AccessType::Block(_) => return Err(Error::invalid("Larder has no block volumes; use volumeMode: Filesystem")),
    };
    if !["", "larder", "fuse.larder"].contains(&mount.fs_type.as_str()) {
        return Err(Error::invalid(format!("a Larder volume can't have the fsType {:?}; remove it", mount.fs_type)));
    }
    let mut flags = MountFlags::NOSUID | MountFlags::NODEV;
    match capability.access_mode.ok_or_else(|| missing("access_mode"))?.mode() {
        Mode::Unknown => return Err(Error::invalid("that access mode is not offered")),
        Mode::SingleNodeReaderOnly | Mode::MultiNodeReaderOnly => flags |= MountFlags::RDONLY,
        Mode::SingleNodeWriter | Mode::MultiNodeSingleWriter | Mode::MultiNodeMultiWriter => {}
    }
    for option in mount.mount_flags.iter().flat_map(|options| options.split(',')).map(str::trim) {
        let Some((_, flag)) = OPTIONS.iter().find(|(name, _)| *name == option) else {
            // The specification warns that a value may be a secret.
            let name = option.split('=').next().unwrap_or_default();
            let allowed = OPTIONS.map(|(name, _)| name).join(", ");
            return Err(Error::invalid(format!("the mount option {name:?} is not one of {allowed}")));
        };
        flags |= *flag;
    }
    Ok(flags)
}
