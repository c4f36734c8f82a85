//! The chain of configs.
//!
//! Each [`ConfigStep`] is a change with the header that applied it, which the config before
//! certified. So whoever has the genesis config can take steps from anyone, and needs no other
//! header to check them. A [`Network`] is one config with all that led to it.

use std::fmt;
use std::sync::Arc;

use rkyv::{Archive, Deserialize, Serialize};

use crate::archive::{Archivable, Malformed};
use crate::{
    BlockNumber, CertifiedHeader, ChainError, Change, ConfigNumber, Network, Reconfiguration,
};

/// Names the format, and its version, at the start of a step's file.
const FILE_LABEL: &[u8] = b"arma-config-step-1\n";

#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct ConfigStep {
    /// The last header of the old config. Its `change` is the digest of the one here.
    pub certified: CertifiedHeader,
    pub change: Change,
}

impl ConfigStep {
    /// The config that it leads to.
    pub fn number(&self) -> ConfigNumber {
        self.certified.header.config.next()
    }

    /// What the file of the step to config `number` is called, in a `configs` folder.
    pub fn file_name(number: ConfigNumber) -> String {
        format!("{:06}.step", number.0)
    }

    pub fn to_file(&self) -> Vec<u8> {
        [FILE_LABEL, &self.to_archive()].concat()
    }

    /// Well-formed, and otherwise unchecked.
    pub fn from_file(bytes: &[u8]) -> Result<Self, Malformed> {
        Self::from_archive(bytes.strip_prefix(FILE_LABEL).ok_or(Malformed("ConfigStep"))?)
    }
}

/// How a config other than the genesis came about.
pub(crate) struct Origin {
    /// `None` only while this is dropped.
    earlier: Option<Arc<Network>>,
    step: ConfigStep,
}

/// One link at a time, as recursion would overflow the stack on a long chain.
impl Drop for Origin {
    fn drop(&mut self) {
        let mut earlier = self.earlier.take();
        while let Some(network) = earlier.and_then(Arc::into_inner) {
            earlier = network.origin.and_then(Arc::into_inner).and_then(|mut it| it.earlier.take());
        }
    }
}

impl fmt::Debug for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "block {}", self.step.certified.header.number)
    }
}

impl Network {
    /// The network after `steps`, each of which is verified. Known ones are passed over.
    pub fn follow<'a>(
        self: &Arc<Self>,
        steps: impl IntoIterator<Item = &'a ConfigStep>,
    ) -> Result<Arc<Self>, ChainError> {
        let mut network = self.clone();
        for step in steps {
            if step.number() > network.config_number() {
                network = network.take_step(step)?;
            }
        }
        Ok(network)
    }

    fn take_step(self: Arc<Self>, step: &ConfigStep) -> Result<Arc<Self>, ChainError> {
        let (header, change) = (&step.certified.header, &step.change);
        step.certified.verify(&self)?;
        if header.change != Some(change.digest()) || self.check_change(change).is_err() {
            return Err(ChainError::FalseChange(header.number));
        }
        let mut next = self.changed_by(change, header.number);
        next.origin = Some(Arc::new(Origin { earlier: Some(self), step: step.clone() }));
        Ok(Arc::new(next))
    }

    /// The step that led to this config. `None` for the genesis.
    pub fn step(&self) -> Option<&ConfigStep> {
        self.origin.as_ref().map(|origin| &origin.step)
    }

    /// The config that this one replaced.
    pub fn earlier(&self) -> Option<&Arc<Self>> {
        self.origin.as_ref()?.earlier.as_ref()
    }

    /// This config certifies the blocks after that one.
    pub fn since(&self) -> BlockNumber {
        self.step().map_or(BlockNumber(0), |step| step.certified.header.number)
    }

    /// This config, then each one before it, down to the genesis.
    pub fn history(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |network| network.earlier().map(Arc::as_ref))
    }

    /// `None` for a later config than this.
    pub fn at(&self, number: ConfigNumber) -> Option<&Self> {
        self.history().find(|network| network.config_number() == number)
    }

    /// The config under which the block after `block` is made, as far as this one knows.
    pub fn in_force_after(self: &Arc<Self>, block: BlockNumber) -> &Arc<Self> {
        let mut network = self;
        while let Some(earlier) = network.earlier().filter(|_| network.since() > block) {
            network = earlier;
        }
        network
    }

    /// The steps from config `known` to this one, oldest first.
    pub fn steps_after(&self, known: ConfigNumber) -> Vec<&ConfigStep> {
        let steps = self.history().map_while(Self::step);
        let mut steps: Vec<_> = steps.take_while(|step| step.number() > known).collect();
        steps.reverse();
        steps
    }

    /// Those steps, in groups that each fit a `Configs` message.
    pub fn steps_to_send(&self, known: ConfigNumber) -> impl Iterator<Item = Vec<ConfigStep>> {
        let mut steps = self.steps_after(known).into_iter().peekable();
        std::iter::from_fn(move || {
            let mut size_bytes = 0;
            let mut fits = |step: &&ConfigStep| {
                let is_first = size_bytes == 0;
                size_bytes += step.to_archive().len();
                is_first || size_bytes <= Reconfiguration::MAX_CONFIG_BYTES
            };
            let group: Vec<_> = std::iter::from_fn(|| steps.next_if(&mut fits)).cloned().collect();
            (!group.is_empty()).then_some(group)
        })
    }
}
