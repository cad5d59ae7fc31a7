package home

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"

	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// CertificatesKey is the config key, and the flag, by which a node asks for a form of
// certificates. It serves a compatible chain, whose genesis file may be older than LinSBFT.
const CertificatesKey = "linsbft.certificates"

// LoadCertificates returns the form of certificates that the config.toml of the home at root
// asks for, or "" if it asks for none. It ignores the environment.
func LoadCertificates(root string) (string, error) {
	return LoadCertificatesFile(configPath(root))
}

// LoadCertificatesFile is LoadCertificates for a config file that belongs to no home.
func LoadCertificatesFile(path string) (string, error) {
	settings, err := readSettings(path)
	if errors.Is(err, fs.ErrNotExist) {
		return "", nil
	}
	if err != nil || !settings.IsSet(CertificatesKey) {
		return "", err
	}
	return checkCertificates(path, fmt.Sprint(settings.Get(CertificatesKey)))
}

// LoadCommandCertificates is LoadCertificates under the environment and the flags, as in [LoadCommandConfig].
func LoadCommandCertificates(root string, flags map[string]string) (string, error) {
	form, err := LoadCertificates(root)
	if err != nil {
		return "", err
	}
	if value, given := flags[CertificatesKey]; given {
		return checkCertificates("--"+CertificatesKey, value)
	}
	if name, value := LookupEnv(CertificatesKey); value != "" {
		return checkCertificates("$"+name, value)
	}
	return form, nil
}

func checkCertificates(source, form string) (string, error) {
	if form == "" {
		return "", nil
	}
	return form, at(source, oneOf(CertificatesKey, form, CertificatesThreshold, CertificatesListed))
}

// WantedRules returns the rules that a node wants for the next epoch, given the form of certificates
// that it asks for, or "". An origin takes [Params.Rules], whatever a node asks for.
func (p Params) WantedRules(certificates string) (pb.Rules, error) {
	rules, genesis := p.Rules(), cmp.Or(p.Certificates, CertificatesThreshold)
	if _, err := checkCertificates("", certificates); err != nil {
		return pb.Rules{}, err
	}
	switch {
	case certificates == "" || certificates == genesis:
	case p.Mode == Pipelined:
		return pb.Rules{}, fmt.Errorf("%s is %q, but a pipelined chain keeps the %s certificates of its genesis file",
			CertificatesKey, certificates, genesis)
	case rules.ListedOnly:
		return pb.Rules{}, fmt.Errorf("%s is %q, but the genesis file allows only listed certificates", CertificatesKey, certificates)
	default:
		rules.ListedOnly = true
	}
	return rules, nil
}
