package cluster

import (
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/big"
	"os"
	"strings"
	"time"
)

// Secret is what the members of a cluster share. The zero value is no secret.
type Secret struct{ key [32]byte }

var errNotASecret = errors.New("not a cluster secret: make one with `mspw cluster keygen`")

// NewSecret returns a random secret.
func NewSecret() Secret {
	var s Secret
	rand.Read(s.key[:])
	return s
}

// ParseSecret reads the form that String writes, ignoring space around it.
func ParseSecret(text string) (Secret, error) {
	var s Secret
	b, err := base64.StdEncoding.DecodeString(strings.TrimSpace(text))
	copy(s.key[:], b)
	if err != nil || len(b) != len(s.key) || s == (Secret{}) {
		return Secret{}, errNotASecret
	}
	return s, nil
}

// ReadSecretFile reads the first secret of a file that is closed to other users.
func ReadSecretFile(path string) (Secret, error) {
	secrets, err := ReadSecretsFile(path)
	if err != nil {
		return Secret{}, err
	}
	return secrets[0], nil
}

// ReadSecretsFile reads a file that is closed to other users. It has a secret on each line, the newest first.
func ReadSecretsFile(path string) ([]Secret, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("cluster key file: %w", err)
	}
	defer func() { _ = f.Close() }()
	info, err := f.Stat()
	if err != nil {
		return nil, fmt.Errorf("cluster key file: %w", err)
	}
	if mode := info.Mode().Perm(); mode&0o077 != 0 && !info.IsDir() {
		return nil, fmt.Errorf("cluster key file %s is open to other users (mode %04o): run `chmod 600 %[1]s`", path, mode)
	}
	text, err := io.ReadAll(io.LimitReader(f, 1024))
	if err != nil {
		return nil, fmt.Errorf("cluster key file: %w", err)
	}
	secrets, err := parseSecrets(string(text))
	if err != nil {
		return nil, fmt.Errorf("cluster key file %s: %w", path, err)
	}
	return secrets, nil
}

func parseSecrets(text string) (secrets []Secret, err error) {
	text = strings.TrimPrefix(text, "\uFEFF") // An editor may add a byte order mark.
	// One secret may be folded over several lines, as base64 often is.
	if only, err := ParseSecret(text); err == nil {
		return []Secret{only}, nil
	}
	for _, word := range strings.Fields(text) {
		s, err := ParseSecret(word)
		if err != nil {
			return nil, err
		}
		secrets = append(secrets, s)
	}
	switch {
	case len(secrets) == 0:
		return nil, errNotASecret
	case len(secrets) > MaxSecrets:
		return nil, fmt.Errorf("it has %d secrets: keep only the new one and the one in use", len(secrets))
	}
	return secrets, nil
}

// String returns the secret itself, in base64.
func (s Secret) String() string { return base64.StdEncoding.EncodeToString(s.key[:]) }

// MarshalText returns the same as String.
func (s Secret) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// LogValue keeps the secret out of logs.
func (Secret) LogValue() slog.Value { return slog.StringValue("(secret)") }

func (s Secret) derive(purpose string) ([]byte, error) {
	return hkdf.Key(sha256.New, s.key[:], nil, "mspw cluster "+purpose, 32)
}

// tlsConfig serves both ends. Every member derives the same key and certificate
// and trusts only that, at any date, so a wrong clock cannot split the cluster.
func (s Secret) tlsConfig() (*tls.Config, error) {
	const name = "mspw"
	seed, err := s.derive("tls")
	if err != nil {
		return nil, err
	}
	key := ed25519.NewKeyFromSeed(seed)
	epoch := time.Unix(0, 0)
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1),
		DNSNames:     []string{name},
		NotBefore:    epoch,
		NotAfter:     epoch.Add(time.Hour),
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return nil, err
	}
	cert, err := x509.ParseCertificate(der)
	if err != nil {
		return nil, err
	}
	pool := x509.NewCertPool()
	pool.AddCert(cert)
	return &tls.Config{
		MinVersion:             tls.VersionTLS13,
		Certificates:           []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: key}},
		RootCAs:                pool,
		ClientCAs:              pool,
		ClientAuth:             tls.RequireAndVerifyClientCert,
		ServerName:             name,
		SessionTicketsDisabled: true,
		Time:                   func() time.Time { return epoch },
	}, nil
}
