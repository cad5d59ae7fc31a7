package light

import (
	"errors"

	"github.com/linsbft/linsbft/internal/limits"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// decodeProof returns a proof that has a header.
func decodeProof(data []byte) (*pb.FinalityProof, error) {
	proof, err := limits.DecodeProof(data)
	if err != nil {
		return nil, err
	}
	if proof.Header == nil {
		return nil, errors.New("the proof lacks a header")
	}
	return proof, nil
}

// decodeRecord returns a record that has an opening header.
func decodeRecord(data []byte) (*pb.EpochRecord, error) {
	record, err := limits.DecodeRecord(data)
	if err != nil {
		return nil, err
	}
	if record.Opening.GetHeader() == nil {
		return nil, errors.New("the epoch's record lacks its opening block")
	}
	return record, nil
}

func decodePayload(data []byte) (*pb.Payload, error) { return limits.DecodePayload(data) }
