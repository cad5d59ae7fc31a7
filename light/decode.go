package light

import (
	"errors"
	"fmt"

	"github.com/linsbft/linsbft/internal/untrusted"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// decoding allows several times what a record of the largest committee holds.
var decoding = untrusted.Limits{Messages: 1 << 16, Fields: 1 << 22}

func decode(what string, data []byte, into untrusted.Message) error {
	if err := decoding.Decode(data, into); err != nil {
		return fmt.Errorf("decoding %s: %w", what, err)
	}
	return nil
}

// decodeProof returns a proof that has a header.
func decodeProof(data []byte) (*pb.FinalityProof, error) {
	proof := &pb.FinalityProof{}
	if err := decode("a proof", data, proof); err != nil {
		return nil, err
	}
	if proof.Header == nil {
		return nil, errors.New("the proof lacks a header")
	}
	return proof, nil
}

// decodeRecord returns a record that has an opening header.
func decodeRecord(data []byte) (*pb.EpochRecord, error) {
	record := &pb.EpochRecord{}
	if err := decode("an epoch's record", data, record); err != nil {
		return nil, err
	}
	if record.Opening.GetHeader() == nil {
		return nil, errors.New("the epoch's record lacks its opening block")
	}
	return record, nil
}

func decodePayload(data []byte) (*pb.Payload, error) {
	payload := &pb.Payload{}
	return payload, decode("a payload", data, payload)
}
