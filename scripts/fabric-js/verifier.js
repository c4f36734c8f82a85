// Checks a chain of blocks against nothing but its first.
'use strict';
const assert = require('node:assert/strict');
const crypto = require('node:crypto');
const { common } = require('@hyperledger/fabric-protos');
const { integer, octets, sequence, sha256, verify } = require('./x509');

function dataHash(dialect, entries) {
  const prefixed = entries.flatMap((entry) => {
    const length = Buffer.alloc(4);
    length.writeUInt32BE(entry.length);
    return dialect === 'x' ? [length, entry] : [entry];
  });
  return sha256(Buffer.concat(prefixed));
}

const headerBytes = (header) =>
  sequence(
    integer(header.getNumber()),
    octets(header.getPreviousHash_asU8()),
    octets(header.getDataHash_asU8()),
  );

function consenterKeys(genesis) {
  const envelope = common.Envelope.deserializeBinary(genesis.getData().getDataList_asU8()[0]);
  const payload = common.Payload.deserializeBinary(envelope.getPayload_asU8());
  const config = common.ConfigEnvelope.deserializeBinary(payload.getData_asU8()).getConfig();
  const value = config.getChannelGroup().getGroupsMap().get('Orderer').getValuesMap().get('Orderers');
  const listed = common.Orderers.deserializeBinary(value.getValue_asU8()).getConsenterMappingList();
  const keyOf = (it) => new crypto.X509Certificate(it.getIdentity_asU8()).publicKey;
  return new Map(listed.map((it) => [it.getId(), keyOf(it)]));
}

class Verifier {
  constructor(dialect, genesis) {
    this.dialect = dialect;
    this.keys = consenterKeys(genesis);
    this.previous = genesis.getHeader();
  }

  checkHeader(block) {
    const header = block.getHeader();
    assert.equal(header.getNumber(), this.previous.getNumber() + 1);
    assert(sha256(headerBytes(this.previous)).equals(header.getPreviousHash_asU8()), 'previous hash');

    const slots = block.getMetadata().getMetadataList_asU8();
    assert.equal(slots.length, 5);
    const metadata = common.Metadata.deserializeBinary(slots[common.BlockMetadataIndex.SIGNATURES]);
    const value = metadata.getValue_asU8();
    assert.equal(common.OrdererBlockMetadata.deserializeBinary(value).getLastConfig().getIndex(), 0);
    const signers = new Set();
    for (const entry of metadata.getSignaturesList()) {
      const identifier = entry.getIdentifierHeader_asU8();
      const signed = this.dialect === 'x'
        ? sequence(...[identifier, headerBytes(header), value].map(octets))
        : Buffer.concat([value, identifier, headerBytes(header)]);
      const id = common.IdentifierHeader.deserializeBinary(identifier).getIdentifier();
      assert(verify(this.keys.get(id), signed, entry.getSignature_asU8()), `signature of ${id}`);
      signers.add(id);
    }
    const faults = Math.floor((this.keys.size - 1) / 3);
    assert(signers.size >= Math.ceil((this.keys.size + faults + 1) / 2), 'quorum');
    this.previous = header;
  }

  // Gives its envelopes.
  checkBlock(block) {
    const entries = block.getData().getDataList_asU8();
    assert(entries.length > 0, 'an empty block');
    assert(dataHash(this.dialect, entries).equals(block.getHeader().getDataHash_asU8()), 'data hash');
    this.checkHeader(block);
    return entries;
  }
}

module.exports = { Verifier, dataHash };
