package database

import (
	"bytes"
	"runtime/debug"
	"slices"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"
	"github.com/syndtr/goleveldb/leveldb/storage"
)

// disk is a storage that knows what a power cut would leave of it.
type disk struct {
	storage.Storage
	// tables keeps full logs from becoming tables, as a busy disk does, until it is closed.
	tables     chan struct{}
	freeTables func()

	mu      sync.Mutex
	files   map[storage.FileDesc]*file
	failure error
}

type file struct {
	storage.Writer
	disk     *disk
	manifest bool
	content  []byte
	synced   int
	// named says that its directory has been synced since it was created.
	named bool
}

func newDisk() *disk {
	tables := make(chan struct{})
	return &disk{
		Storage: storage.NewMemStorage(), files: map[storage.FileDesc]*file{},
		tables: tables, freeTables: sync.OnceFunc(func() { close(tables) }),
	}
}

func (d *disk) Create(fd storage.FileDesc) (storage.Writer, error) {
	if bytes.Contains(debug.Stack(), []byte("memCompaction")) {
		<-d.tables
	}
	writer, err := d.Storage.Create(fd)
	d.mu.Lock()
	defer d.mu.Unlock()
	d.files[fd] = &file{Writer: writer, disk: d, manifest: fd.Type == storage.TypeManifest}
	return d.files[fd], err
}

func (d *disk) Remove(fd storage.FileDesc) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.files, fd)
	return d.Storage.Remove(fd)
}

func (d *disk) syncDir() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, f := range d.files {
		f.named = true
	}
	return nil
}

func (d *disk) failSyncs(failure error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.failure = failure
}

func (d *disk) logs() int {
	logs, _ := d.List(storage.TypeJournal)
	return len(logs)
}

func (f *file) Write(data []byte) (int, error) {
	f.disk.mu.Lock()
	defer f.disk.mu.Unlock()
	f.content = append(f.content, data...)
	return f.Writer.Write(data)
}

func (f *file) Sync() error {
	if f.manifest { // as goleveldb's own storage does
		_ = f.disk.syncDir()
	}
	f.disk.mu.Lock()
	defer f.disk.mu.Unlock()
	if f.disk.failure == nil {
		f.synced = len(f.content)
	}
	return f.disk.failure
}

// cut returns what was synced. If lucky, the newest log has reached the disk whole.
func (d *disk) cut(t *testing.T, lucky bool) storage.Storage {
	d.mu.Lock()
	defer d.mu.Unlock()
	logs, err := d.List(storage.TypeJournal)
	require.NoError(t, err)
	newest := slices.MaxFunc(logs, func(a, b storage.FileDesc) int { return int(a.Num - b.Num) })
	left := storage.NewMemStorage()
	for fd, f := range d.files {
		content := f.content[:f.synced]
		if lucky && fd == newest {
			content = f.content
		} else if !f.named {
			continue
		}
		writer, err := left.Create(fd)
		require.NoError(t, err)
		_, err = writer.Write(content)
		require.NoError(t, err)
		require.NoError(t, writer.Close())
	}
	current, err := d.GetMeta()
	require.NoError(t, err)
	require.NoError(t, left.SetMeta(current))
	return left
}
