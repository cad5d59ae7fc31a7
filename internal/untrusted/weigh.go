package untrusted

import (
	"errors"
	"fmt"
	"math"

	"google.golang.org/protobuf/encoding/protowire"
)

const (
	// appended is the most that append allocates over a list's life, as a multiple of the list.
	appended = 7
	// maxDepth only matters to a type that holds itself.
	maxDepth = 32
)

// Weight is what a message takes. A message made of others weighs at most their sum and its own fields.
type Weight struct {
	// Bytes is its length on the wire.
	Bytes int
	// Messages counts it and those in it, at every depth.
	Messages int
	// Fields counts the fields of them all, and each entry of a list as one.
	Fields int
	// Excess is what decoding allocates beyond Ratio times its length.
	Excess int
}

// Plus returns the sum of weights.
func (w Weight) Plus(others ...Weight) Weight {
	for _, o := range others {
		w = Weight{w.Bytes + o.Bytes, w.Messages + o.Messages, w.Fields + o.Fields, w.Excess + o.Excess}
	}
	return w
}

// Times returns the weight of n such messages.
func (w Weight) Times(n int) Weight {
	return Weight{n * w.Bytes, n * w.Messages, n * w.Fields, n * w.Excess}
}

// Within reports whether no measure of w is above that of most.
func (w Weight) Within(most Weight) bool {
	return w.Bytes <= most.Bytes && w.Messages <= most.Messages && w.Fields <= most.Fields && w.Excess <= most.Excess
}

// Weigh returns the weight of data. It only takes the type of as.
func Weigh(data []byte, as Message) (Weight, error) {
	w := scale{limits: Limits{Messages: math.MaxInt, Fields: math.MaxInt}}
	err := w.add(data, shapeOf(as), 0)
	return Weight{len(data), w.messages, w.fields, max(0, w.cost-Ratio*len(data))}, err
}

// scale adds up a message's parts.
type scale struct {
	limits           Limits
	messages, fields int
	// cost is what decoding allocates if each list is made once. Appending allocates regrowth more.
	cost, regrowth int
}

func (w *scale) add(data []byte, s *shape, depth int) error {
	if w.messages++; w.messages > w.limits.Messages {
		return fmt.Errorf("more than %d messages", w.limits.Messages)
	}
	if depth > maxDepth {
		return fmt.Errorf("messages nested more than %d deep", maxDepth)
	}
	var seen uint64
	for len(data) > 0 {
		number, kind, content, length := next(data)
		if length < 0 {
			return protowire.ParseError(length)
		}
		data = data[length:]
		w.fields++
		switch f := s.field(number); {
		case kind == protowire.StartGroupType:
			return errors.New("a group")
		case f == nil && s.keepsUnknown:
			w.cost += appended * allocation(length)
		case f == nil:
		case seen&f.once != 0:
			// No encoder does this, and merging the two would regrow lists.
			return fmt.Errorf("field %d comes twice", number)
		default:
			seen |= f.once
			if err := w.addField(f, kind, content, depth); err != nil {
				return err
			}
		}
		if w.fields > w.limits.Fields {
			return fmt.Errorf("too many fields: more than %d", w.limits.Fields)
		}
	}
	return nil
}

func (w *scale) addField(f *field, kind protowire.Type, content []byte, depth int) error {
	if f.packed && kind == protowire.BytesType {
		count, err := f.count(content)
		w.fields += count
		w.cost += allocation(count * f.entry)
		return err
	}
	w.cost += f.entry + f.boxes
	w.regrowth += (appended - 1) * f.entry
	if f.inner != nil && kind == protowire.BytesType {
		return w.add(content, f.inner, depth+1)
	}
	w.cost += allocation(len(content))
	return nil
}

// count returns the length of a packed list. The generated code would read a cut entry
// on into the next field, and from there see other fields than were weighed.
func (f *field) count(content []byte) (count int, err error) {
	if f.width > 0 && len(content)%f.width != 0 || f.width == 0 && len(content) > 0 && content[len(content)-1] >= 0x80 {
		return 0, errors.New("a packed list ends inside an entry")
	}
	if f.width > 0 {
		return len(content) / f.width, nil
	}
	for _, b := range content {
		if b < 0x80 {
			count++
		}
	}
	return count, nil
}

// next reads the field at the start of data. Only a field of bytes has content,
// and a group is left unread. A negative length is an error of protowire.
func next(data []byte) (number protowire.Number, kind protowire.Type, content []byte, length int) {
	number, kind, tag := protowire.ConsumeTag(data)
	switch {
	case tag < 0 || kind == protowire.StartGroupType:
		return number, kind, nil, tag
	case kind == protowire.BytesType:
		content, length = protowire.ConsumeBytes(data[tag:])
	default:
		length = protowire.ConsumeFieldValue(number, kind, data[tag:])
	}
	if length < 0 {
		return number, kind, nil, length
	}
	return number, kind, content, tag + length
}

// allocation bounds what Go's allocator takes for an object.
func allocation(size int) int {
	switch {
	case size <= 32:
		return (size + 7) &^ 7
	case size <= 256:
		return (size + 15) &^ 15
	default:
		return size + min(size/4, 8<<10)
	}
}
