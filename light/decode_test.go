package light

import (
	"testing"

	"github.com/stretchr/testify/require"

	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// FuzzDecode checks that what decodes has the parts that the verifier relies on.
func FuzzDecode(f *testing.F) {
	header := &pb.Header{Height: 1, NextCommittee: []*pb.Member{{Power: 1}}, Execution: &pb.Execution{Height: 1}}
	proof := &pb.FinalityProof{Header: header, Child: header, Certificate: &pb.Certificate{Listed: []*pb.SeatSignature{{Seat: 1}}}}
	for _, marshal := range []func() ([]byte, error){
		proof.Marshal, (&pb.EpochRecord{Opening: proof, Key: proof}).Marshal,
		(&pb.Payload{Txs: [][]byte{{1}}, Charges: []*pb.Charge{{Evidence: &pb.Evidence{Header: header}}}}).Marshal,
	} {
		seed, err := marshal()
		require.NoError(f, err)
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if proof, err := decodeProof(data); err == nil {
			require.NotNil(t, proof.Header)
			require.NotContains(t, proof.Header.NextCommittee, (*pb.Member)(nil))
		}
		if record, err := decodeRecord(data); err == nil {
			require.NotNil(t, record.Opening.Header)
		}
		if payload, err := decodePayload(data); err == nil {
			require.NotContains(t, payload.Charges, (*pb.Charge)(nil))
		}
	})
}
