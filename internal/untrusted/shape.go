package untrusted

import (
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"sync"

	gogotypes "github.com/cosmos/gogoproto/types"
	"google.golang.org/protobuf/encoding/protowire"
)

// maxFields is the most fields that a generated struct may have: each takes a bit of a word.
const maxFields = 64

// shape tells what decoding allocates for each field of a generated type.
type shape struct {
	// fields is indexed by number.
	fields       []*field
	keepsUnknown bool
}

type field struct {
	// index is its place in the struct. A member of a oneof goes there in a wrapper.
	index   int
	wrapper reflect.Type
	// inner is set for a message. A converted one is kept as a Go time or duration.
	inner     *shape
	converted bool
	// entry is the size of an entry, if the field is a list.
	entry int
	// boxes is the size of what is allocated to be pointed at, each time that the field comes.
	boxes int
	// packed is set for a list of numbers, and width if they have a fixed one on the wire.
	packed bool
	width  int
	// once is its bit, if it may come only once.
	once uint64
}

func (s *shape) field(number protowire.Number) *field {
	if int(number) < len(s.fields) {
		return s.fields[number]
	}
	return nil
}

// shapes holds the shape of each type that has been weighed.
var shapes sync.Map

func shapeOf(m Message) *shape {
	pointer := reflect.TypeOf(m)
	s, known := shapes.Load(pointer)
	if !known {
		s, _ = shapes.LoadOrStore(pointer, reader{}.shape(pointer.Elem()))
	}
	return s.(*shape)
}

// reader reads the tags of generated structs, and holds those that it has begun.
// It panics at a type that cannot be weighed, whatever the input.
type reader map[reflect.Type]*shape

func (r reader) shape(t reflect.Type) *shape {
	if r[t] != nil {
		return r[t]
	}
	if t.NumField() > maxFields {
		panic(fmt.Sprintf("untrusted: %v has more than %d fields", t, maxFields))
	}
	s := &shape{}
	r[t] = s
	var wrappers []any
	if oneof, ok := reflect.New(t).Interface().(interface{ XXX_OneofWrappers() []any }); ok {
		wrappers = oneof.XXX_OneofWrappers()
	}
	for member := range t.Fields() {
		switch {
		case member.Name == "XXX_unrecognized":
			s.keepsUnknown = true
		case member.Tag.Get("protobuf") != "":
			r.add(s, member, &field{index: member.Index[0]})
		case member.Tag.Get("protobuf_oneof") != "":
			for _, wrapper := range wrappers {
				if w := reflect.TypeOf(wrapper); w.Implements(member.Type) {
					r.add(s, w.Elem().Field(0), &field{index: member.Index[0], wrapper: w.Elem(), boxes: sizeOf(w.Elem())})
				}
			}
		}
	}
	return s
}

func (r reader) add(s *shape, member reflect.StructField, f *field) {
	tag, t := strings.Split(member.Tag.Get("protobuf"), ","), member.Type
	number, err := strconv.Atoi(tag[1])
	if err != nil || t.Kind() == reflect.Map || strings.Contains(string(member.Tag), "customtype=") {
		panic(fmt.Sprintf("untrusted: field %s of type %v cannot be weighed", member.Name, t))
	}
	if slices.Contains(tag, "rep") {
		t = t.Elem()
		f.entry, f.packed = int(t.Size()), tag[0] != "bytes"
		f.width = map[string]int{"fixed32": 4, "fixed64": 8}[tag[0]]
	}
	if t.Kind() == reflect.Pointer {
		t = t.Elem()
		f.boxes += sizeOf(t)
	}
	if slices.Contains(tag, "stdtime") || slices.Contains(tag, "stdduration") {
		// It passes through a Timestamp on the heap, or a Duration, which is alike.
		t, f.converted = reflect.TypeFor[gogotypes.Timestamp](), true
		f.boxes += sizeOf(t)
	}
	if t.Kind() == reflect.Struct {
		f.inner = r.shape(t)
	}
	if f.packed || f.inner != nil && f.entry == 0 {
		f.once = 1 << f.index
	}
	if missing := number + 1 - len(s.fields); missing > 0 {
		s.fields = append(s.fields, make([]*field, missing)...)
	}
	s.fields[number] = f
}

func sizeOf(t reflect.Type) int { return allocation(int(t.Size())) }
