package cluster

import (
	"fmt"
	"os"
	"strconv"
	"strings"
)

// ticksPerSecond is the unit of CPU times in /proc, on every architecture that Go supports.
const ticksPerSecond = 100

// Usage holds counters at one moment. They are zero where the system has no /proc.
type Usage struct {
	// These are CPU seconds: of the running engines, of their separate
	// applications, of this process, and of everything on the machine.
	EngineCPU, AppCPU, ToolCPU, MachineCPU float64
	WireBytes                              uint64
	WireCounted                            bool
}

// Usage reads the counters.
func (c *Cluster) Usage() Usage {
	u := Usage{ToolCPU: processCPU(readProc("self/stat")), MachineCPU: machineCPU(readProc("stat"))}
	u.WireBytes, u.WireCounted = c.lab.SentBytes()
	for _, n := range c.Live() {
		u.EngineCPU += processCPU(n.engine.proc("stat"))
		if n.app != nil {
			u.AppCPU += processCPU(n.app.proc("stat"))
		}
	}
	return u
}

// Memory returns the most that any engine has resident now, and has had, in MB.
func (c *Cluster) Memory() (now, peak float64) {
	for _, n := range c.Live() {
		status := n.engine.proc("status")
		now, peak = max(now, statusMB(status, "VmRSS:")), max(peak, statusMB(status, "VmHWM:"))
	}
	return now, peak
}

func (p *process) proc(file string) string {
	return readProc(fmt.Sprintf("%d/%s", p.cmd.Process.Pid, file))
}

func readProc(file string) string {
	data, _ := os.ReadFile("/proc/" + file)
	return string(data)
}

// processCPU adds utime and stime. They follow the program's name, which may hold anything.
func processCPU(stat string) float64 {
	return sumFields(stat[strings.LastIndexByte(stat, ')')+1:], 11, 12) / ticksPerSecond
}

// machineCPU adds user, nice, system, irq, softirq and steal.
func machineCPU(stat string) float64 {
	return sumFields(stat, 1, 2, 3, 6, 7, 8) / ticksPerSecond
}

func statusMB(status, key string) float64 {
	_, rest, _ := strings.Cut(status, key)
	return sumFields(rest, 0) * 1024 / 1e6
}

// sumFields adds numbers of the first line.
func sumFields(text string, indexes ...int) (sum float64) {
	line, _, _ := strings.Cut(text, "\n")
	fields := strings.Fields(line)
	for _, i := range indexes {
		if i < len(fields) {
			value, _ := strconv.ParseFloat(fields[i], 64)
			sum += value
		}
	}
	return sum
}
