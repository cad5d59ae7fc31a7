// Package crypto provides LinSBFT's threshold BLS signatures, the distributed
// key generation (DKG) that makes their keys, the allotment of shares by stake,
// and the election beacon. It also parses validators' consensus keys.
//
// A threshold signature does not show who signed, and shares that can sign can also
// forge the others, so a share is never evidence against a member.
//
// The package does no I/O and reads no clock. docs/threshold-keys.md describes
// the construction and its limits.
package crypto
