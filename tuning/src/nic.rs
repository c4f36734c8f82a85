//! The host's network cards: where they sit, and which CPUs take their interrupts.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use serde::Serialize;

use crate::CpuList;
use crate::kernel_files::{hint, numbered};

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Nic {
    pub name: String,
    pub numa_node: Option<usize>,
    pub megabits_per_s: Option<u32>,
    pub(crate) interrupts: Vec<Interrupt>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub(crate) struct Interrupt {
    pub(crate) number: usize,
    pub(crate) cpus: CpuList,
}

impl Nic {
    /// The interfaces that have a device and are not down, the fastest first.
    pub(crate) fn read_all(root: &Path) -> Vec<Self> {
        let entries = fs::read_dir(root.join("sys/class/net")).into_iter().flatten().flatten();
        let mut nics = Vec::from_iter(entries.filter_map(|entry| Self::read(root, &entry.path())));
        nics.sort_by(|a, b| (b.megabits_per_s, &a.name).cmp(&(a.megabits_per_s, &b.name)));
        nics
    }

    fn read(root: &Path, folder: &Path) -> Option<Self> {
        let device = fs::canonicalize(folder.join("device")).ok()?;
        if hint::<String>(&folder.join("operstate")).is_some_and(|state| state == "down") {
            return None;
        }
        // A virtio device lies within the PCI device that has the interrupts.
        let pci = device.ancestors().take(2).find(|path| path.join("msi_irqs").exists());
        let pci = pci.unwrap_or(&device);
        let numbers = BTreeSet::from_iter(numbered(&pci.join("msi_irqs"), "").map(|(irq, _)| irq));
        let interrupt = |number| {
            let list = |file| hint(&root.join(format!("proc/irq/{number}/{file}")));
            let cpus = list("effective_affinity_list").or_else(|| list("smp_affinity_list"))?;
            Some(Interrupt { number, cpus })
        };
        Some(Self {
            name: folder.file_name()?.to_string_lossy().into_owned(),
            // Either is -1 if the device does not know.
            numa_node: hint(&pci.join("numa_node")),
            megabits_per_s: hint(&folder.join("speed")),
            interrupts: numbers.into_iter().filter_map(interrupt).collect(),
        })
    }

    pub fn interrupt_cpus(&self) -> CpuList {
        let cpus = self.interrupts.iter().flat_map(|interrupt| interrupt.cpus.iter().copied());
        BTreeSet::from_iter(cpus).into_iter().collect()
    }
}
