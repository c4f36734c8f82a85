//! The host's network cards: where they sit, and which CPUs take their interrupts.

use std::collections::BTreeSet;
use std::fs;
use std::net::IpAddr;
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
    /// The networks that lie on its wire, each as an address and the count of its leading bits.
    #[serde(skip)]
    pub(crate) networks: Vec<(IpAddr, u32)>,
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
            networks: networks_of(root, &names_above(folder, 0)),
        })
    }

    /// The length of the longest of its networks that holds `address`.
    pub(crate) fn fit_for(&self, address: IpAddr) -> Option<u32> {
        let holds = |(network, bits): &&(IpAddr, u32)| match (network, address) {
            (IpAddr::V4(network), IpAddr::V4(address)) => {
                (network.to_bits() ^ address.to_bits()).leading_zeros() >= *bits
            }
            (network, address) => *network == address,
        };
        self.networks.iter().filter(holds).map(|(_, bits)| *bits).max()
    }

    pub fn interrupt_cpus(&self) -> CpuList {
        let cpus = self.interrupts.iter().flat_map(|interrupt| interrupt.cpus.iter().copied());
        BTreeSet::from_iter(cpus).into_iter().collect()
    }
}

/// An interface, and the bonds, bridges and VLANs that are stacked on it.
fn names_above(folder: &Path, depth: usize) -> Vec<String> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten().filter(|_| depth < 4);
    let uppers = entries.filter_map(|it| {
        Some(folder.with_file_name(it.file_name().to_str()?.strip_prefix("upper_")?))
    });
    let own = folder.file_name().map(|name| name.to_string_lossy().into_owned());
    own.into_iter().chain(uppers.flat_map(|upper| names_above(&upper, depth + 1))).collect()
}

fn networks_of(root: &Path, names: &[String]) -> Vec<(IpAddr, u32)> {
    let [routes, sixes] = ["route", "if_inet6"]
        .map(|file| hint::<String>(&root.join("proc/net").join(file)).unwrap_or_default());
    let is_ours = |name: &str| names.iter().any(|own| own == name);
    // The kernel prints an IPv4 address as a number in the host's byte order.
    let four = |hex| u32::from_str_radix(hex, 16).ok();
    let network = |line| match Vec::from_iter(str::split_whitespace(line))[..] {
        [name, to, "00000000", _, _, _, _, mask, ..] if is_ours(name) => {
            Some((IpAddr::from(four(to)?.to_ne_bytes()), four(mask)?.count_ones()))
        }
        [address, _, _, _, _, name] if is_ours(name) => {
            Some((IpAddr::from(u128::from_str_radix(address, 16).ok()?.to_be_bytes()), 128))
        }
        _ => None,
    };
    routes.lines().chain(sixes.lines()).filter_map(network).collect()
}
