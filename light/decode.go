package light

import (
	"errors"
	"fmt"

	"google.golang.org/protobuf/encoding/protowire"

	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// Two bytes on the wire can decode to a struct of hundreds, so messages are
// counted first. The limit is several times what a record of the largest committee holds.
const (
	maxMessages = 1 << 16
	maxFields   = 1 << 22
)

// nesting tells which fields of a message are messages.
type nesting map[protowire.Number]nesting

var (
	certificateNesting = nesting{6: {}}
	headerNesting      = nesting{6: certificateNesting, 10: {}, 13: {}, 16: {}}
	proofNesting       = nesting{1: headerNesting, 2: headerNesting, 3: certificateNesting}
	recordNesting      = nesting{1: proofNesting, 2: proofNesting}
	payloadNesting     = nesting{3: {1: {10: headerNesting}}}
)

type tally struct{ messages, fields int }

func (t *tally) count(data []byte, of nesting) error {
	for t.messages++; len(data) > 0; t.fields++ {
		if t.messages > maxMessages || t.fields > maxFields {
			return fmt.Errorf("more than %d messages or %d fields", maxMessages, maxFields)
		}
		number, kind, tag := protowire.ConsumeTag(data)
		if tag < 0 || kind == protowire.StartGroupType {
			return errors.New("a malformed field")
		}
		size := protowire.ConsumeFieldValue(number, kind, data[tag:])
		if size < 0 {
			return protowire.ParseError(size)
		}
		if inner := of[number]; inner != nil && kind == protowire.BytesType {
			content, _ := protowire.ConsumeBytes(data[tag:])
			if err := t.count(content, inner); err != nil {
				return err
			}
		}
		data = data[tag+size:]
	}
	return nil
}

func decode(what string, data []byte, of nesting, unmarshal func([]byte) error) error {
	err := new(tally).count(data, of)
	if err == nil {
		err = unmarshal(data)
	}
	if err != nil {
		return fmt.Errorf("decoding %s: %w", what, err)
	}
	return nil
}

// decodeProof returns a proof that has a header.
func decodeProof(data []byte) (*pb.FinalityProof, error) {
	proof := &pb.FinalityProof{}
	if err := decode("a proof", data, proofNesting, proof.Unmarshal); err != nil {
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
	if err := decode("an epoch's record", data, recordNesting, record.Unmarshal); err != nil {
		return nil, err
	}
	if record.Opening.GetHeader() == nil {
		return nil, errors.New("the epoch's record lacks its opening block")
	}
	return record, nil
}

func decodePayload(data []byte) (*pb.Payload, error) {
	payload := &pb.Payload{}
	return payload, decode("a payload", data, payloadNesting, payload.Unmarshal)
}
