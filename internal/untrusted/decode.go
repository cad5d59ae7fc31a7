// Package untrusted decodes protobuf messages from peers and servers.
//
// Two bytes on the wire can decode to a struct of hundreds, so a message is
// weighed first, at every depth and without allocating. That works for any type
// that gogoproto generates, ours or CometBFT's. A bytes field weighs what its copy
// takes: if it holds a message, that comes through here again when it is opened.
// Package limits has a decoder for each such field.
package untrusted

import (
	"fmt"
	"reflect"

	"google.golang.org/protobuf/encoding/protowire"
)

const (
	// Ratio is how many bytes decoding may allocate for each byte on the wire. It is the least
	// that passes any list of transactions: an empty one has 2 bytes and takes a slice of 24.
	Ratio = 12
	// grace is what any message may allocate besides, so that a short one with few fields set passes.
	grace = 4 << 10
)

// Message is a pointer to a generated type.
type Message interface {
	Unmarshal([]byte) error
}

// Limits is the most that a message may weigh. If Bytes is zero, the caller has bounded the length.
type Limits Weight

// MaxAllocation returns the most that Decode allocates for so many bytes.
func (l Limits) MaxAllocation(length int) int {
	// Weighing does not follow how the allocator rounds a list up, which adds at most a quarter.
	return (Ratio*length + l.Excess + grace) * 5 / 4
}

// Decode decodes into an empty message, unless the data is malformed or weighs too much.
// It allocates next to nothing if it refuses the data for its weight.
func (l Limits) Decode(data []byte, into Message) error {
	s := shapeOf(into)
	scale, err := l.weigh(data, s)
	if err != nil {
		return err
	}
	if scale.cost+scale.regrowth <= Ratio*len(data)+grace {
		return into.Unmarshal(data)
	}
	return fill(data, s, reflect.ValueOf(into))
}

// Check reports whether Decode would refuse data for its weight. It only takes the type of as.
func (l Limits) Check(data []byte, as Message) error {
	_, err := l.weigh(data, shapeOf(as))
	return err
}

func (l Limits) weigh(data []byte, s *shape) (scale, error) {
	w := scale{limits: l}
	if l.Bytes > 0 && len(data) > l.Bytes {
		return w, fmt.Errorf("%d bytes, above the limit of %d", len(data), l.Bytes)
	}
	if err := w.add(data, s, 0); err != nil {
		return w, err
	}
	if allowed := Ratio*len(data) + grace + l.Excess; w.cost > allowed {
		return w, fmt.Errorf("%d bytes would decode to %d, above the limit of %d", len(data), w.cost, allowed)
	}
	return w, nil
}

// fill decodes weighed data as the generated code does, but makes each list at its full
// length. The generated code appends, and so allocates a long list several times over.
func fill(data []byte, s *shape, pointer reflect.Value) error {
	var counts [maxFields]int
	for rest := data; len(rest) > 0; {
		number, _, length := protowire.ConsumeField(rest)
		if f := s.field(number); f != nil && f.entry > 0 && !f.packed {
			counts[f.index]++
		}
		rest = rest[length:]
	}
	message, into := pointer.Elem(), pointer.Interface().(Message)
	for index, count := range counts {
		if count > 0 {
			message.Field(index).Grow(count)
		}
	}
	// The generated code adds to what a message holds, so it can take the other fields, a run at a time.
	run := 0
	for at := 0; at < len(data); {
		number, kind, content, length := next(data[at:])
		if f := s.field(number); f != nil && f.inner != nil && !f.converted && kind == protowire.BytesType {
			if err := into.Unmarshal(data[run:at]); err != nil {
				return err
			}
			if err := fill(content, f.inner, f.place(message)); err != nil {
				return err
			}
			run = at + length
		}
		at += length
	}
	return into.Unmarshal(data[run:])
}

// place makes room in a message for the one that this field holds, and returns a pointer to it.
func (f *field) place(message reflect.Value) reflect.Value {
	v := message.Field(f.index)
	switch {
	case f.wrapper != nil:
		wrapper := reflect.New(f.wrapper)
		v.Set(wrapper)
		v = wrapper.Elem().Field(0)
	case f.entry > 0:
		v.SetLen(v.Len() + 1)
		v = v.Index(v.Len() - 1)
	}
	if v.Kind() != reflect.Pointer {
		return v.Addr()
	}
	v.Set(reflect.New(v.Type().Elem()))
	return v
}
