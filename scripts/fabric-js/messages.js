// Envelopes and a genesis block, made of Hyperledger's generated messages.
'use strict';
const crypto = require('node:crypto');
const { common, msp, orderer } = require('@hyperledger/fabric-protos');
const { Timestamp } = require('google-protobuf/google/protobuf/timestamp_pb');
const { dataHash } = require('./verifier');
const { sign } = require('./x509');

const CHANNEL = 'shop';
const MSP_ID = 'Org';

function make(Type, fields = {}) {
  const message = new Type();
  for (const [name, value] of Object.entries(fields)) {
    message[`set${name[0].toUpperCase()}${name.slice(1)}`](value);
  }
  return message;
}

const encode = (Type, fields) => make(Type, fields).serializeBinary();
const creator = (signer) => encode(msp.SerializedIdentity, { mspid: MSP_ID, idBytes: signer.pem });

function envelope(signer, type, data, header = {}) {
  const timestamp = Timestamp.fromDate(new Date());
  const nonce = crypto.randomBytes(24);
  const payload = encode(common.Payload, {
    header: make(common.Header, {
      channelHeader: encode(common.ChannelHeader, { type, channelId: CHANNEL, timestamp, ...header }),
      signatureHeader: encode(common.SignatureHeader, { creator: creator(signer), nonce }),
    }),
    data,
  });
  return make(common.Envelope, { payload, signature: sign(signer.key, payload) });
}

// A position is 'oldest', 'newest' or a block's number.
function seekInfo(start, stop, fields = {}) {
  const position = (at) =>
    make(orderer.SeekPosition, {
      oldest: { oldest: make(orderer.SeekOldest) },
      newest: { newest: make(orderer.SeekNewest) },
    }[at] ?? { specified: make(orderer.SeekSpecified, { number: at }) });
  return encode(orderer.SeekInfo, { start: position(start), stop: position(stop), ...fields });
}

function group({ groups = {}, values = {}, policies = {} }) {
  const made = new common.ConfigGroup();
  for (const [name, inner] of Object.entries(groups)) made.getGroupsMap().set(name, inner);
  for (const [name, value] of Object.entries(values)) {
    made.getValuesMap().set(name, make(common.ConfigValue, { value }));
  }
  for (const [name, policy] of Object.entries(policies)) {
    made.getPoliciesMap().set(name, make(common.ConfigPolicy, { policy }));
  }
  return made;
}

function outOf(n, identitiesList) {
  const rulesList = identitiesList.map((_, signedBy) => make(common.SignaturePolicy, { signedBy }));
  const nOutOf = make(common.SignaturePolicy.NOutOf, { n, rulesList });
  const rule = make(common.SignaturePolicy, { nOutOf });
  const value = encode(common.SignaturePolicyEnvelope, { rule, identitiesList });
  return make(common.Policy, { type: common.Policy.PolicyType.SIGNATURE, value });
}

// One organisation has the four consenters, and any of its members may write and read.
function genesis(dialect, root, consenters) {
  const principal = (principalClassification, bytes) =>
    make(msp.MSPPrincipal, { principalClassification, principal: bytes });
  const { ROLE, IDENTITY } = msp.MSPPrincipal.Classification;
  const member = outOf(1, [principal(ROLE, encode(msp.MSPRole, { mspIdentifier: MSP_ID }))]);
  const any = (subPolicy) =>
    make(common.Policy, {
      type: common.Policy.PolicyType.IMPLICIT_META,
      value: encode(common.ImplicitMetaPolicy, { subPolicy }),
    });
  const inherited = { Writers: any('Writers'), Readers: any('Readers') };
  const roots = { name: MSP_ID, rootCertsList: [root.pem], tlsRootCertsList: [root.pem] };
  const organisation = group({
    values: { MSP: encode(msp.MSPConfig, { config: encode(msp.FabricMSPConfig, roots) }) },
    policies: { Writers: member, Readers: member },
  });
  const consenterMappingList = consenters.map(({ pem }, at) =>
    make(common.Consenter, { id: at + 1, mspId: MSP_ID, identity: pem }));
  const ordering = group({
    groups: { Org: organisation },
    values: { Orderers: encode(common.Orderers, { consenterMappingList }) },
    policies: {
      ...inherited,
      BlockValidation: outOf(3, consenters.map((it) => principal(IDENTITY, creator(it)))),
    },
  });
  const channelGroup = group({ groups: { Orderer: ordering }, policies: inherited });
  const config = encode(common.ConfigEnvelope, { config: make(common.Config, { channelGroup }) });
  const dataList = [envelope(consenters[0], common.HeaderType.CONFIG, config).serializeBinary()];
  return encode(common.Block, {
    header: make(common.BlockHeader, { dataHash: dataHash(dialect, dataList) }),
    data: make(common.BlockData, { dataList }),
    metadata: make(common.BlockMetadata, { metadataList: Array(5).fill(new Uint8Array()) }),
  });
}

module.exports = { envelope, genesis, seekInfo };
