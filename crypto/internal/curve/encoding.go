package curve

import (
	"bytes"
	"encoding"
	"errors"
	"fmt"

	"github.com/drand/kyber"
)

// Encode returns the canonical bytes of a point or a scalar.
func Encode(value encoding.BinaryMarshaler) []byte {
	encoded, err := value.MarshalBinary()
	if err != nil {
		panic(fmt.Sprintf("curve: kyber cannot encode its own value: %v", err))
	}
	return encoded
}

// decode fills value from its canonical bytes only. Left to itself, kyber
// accepts trailing bytes and unreduced numbers, so one signature would have
// many encodings and the beacon could be ground.
func decode(value kyber.Marshaling, encoded []byte) error {
	if len(encoded) != value.MarshalSize() {
		return fmt.Errorf("got %d bytes, want %d", len(encoded), value.MarshalSize())
	}
	if err := value.UnmarshalBinary(encoded); err != nil {
		return err
	}
	if !bytes.Equal(Encode(value), encoded) {
		return errors.New("encoding is not canonical")
	}
	return nil
}

// DecodeScalar reads a fully reduced scalar.
func DecodeScalar(group kyber.Group, encoded []byte) (kyber.Scalar, error) {
	scalar := group.Scalar()
	if err := decode(scalar, encoded); err != nil {
		return nil, err
	}
	return scalar, nil
}

// DecodePoint reads a finite point of the curve, which may lie outside the
// group. That is enough for G1, which is its whole curve, and for commitments.
func DecodePoint(group kyber.Group, encoded []byte) (kyber.Point, error) {
	point := group.Point()
	if err := decode(point, encoded); err != nil {
		return nil, err
	}
	if IsInfinity(group, point) {
		return nil, errors.New("point is at infinity")
	}
	return point, nil
}

// DecodeSubgroupPoint reads a point of prime order.
func DecodeSubgroupPoint(group kyber.Group, encoded []byte) (kyber.Point, error) {
	point, err := DecodePoint(group, encoded)
	if err != nil {
		return nil, err
	}
	// The order is no scalar, so multiply by one less and add the point.
	multiple := group.Point().Mul(group.Scalar().SetInt64(-1), point)
	if !IsInfinity(group, group.Point().Add(multiple, point)) {
		return nil, errors.New("point is outside the prime-order subgroup")
	}
	return point, nil
}

// IsInfinity reports whether point is the group's identity.
func IsInfinity(group kyber.Group, point kyber.Point) bool {
	return point.Equal(group.Point().Null())
}
