package packager

import "encoding/xml"

// These are the parts of an MPD that we use (ISO/IEC 23009-1 §5.3).

type mpd struct {
	XMLName       xml.Name `xml:"urn:mpeg:dash:schema:mpd:2011 MPD"`
	Profiles      string   `xml:"profiles,attr"`
	Type          string   `xml:"type,attr"`
	Duration      string   `xml:"mediaPresentationDuration,attr"`
	MinBufferTime string   `xml:"minBufferTime,attr"`
	Period        period
}

type period struct {
	ID   string          `xml:"id,attr"`
	Sets []adaptationSet `xml:"AdaptationSet"`
}

type adaptationSet struct {
	ID              int              `xml:"id,attr"`
	ContentType     string           `xml:"contentType,attr"`
	MimeType        string           `xml:"mimeType,attr"`
	Language        string           `xml:"lang,attr,omitempty"`
	Aligned         bool             `xml:"segmentAlignment,attr,omitempty"`
	StartWithSAP    int              `xml:"startWithSAP,attr"`
	Label           string           `xml:"Label,omitempty"`
	Role            *property        `xml:"Role"`
	Representations []representation `xml:"Representation"`
}

type property struct {
	Scheme string `xml:"schemeIdUri,attr"`
	Value  string `xml:"value,attr"`
}

type representation struct {
	ID         string          `xml:"id,attr"`
	Bandwidth  int64           `xml:"bandwidth,attr"`
	Codecs     string          `xml:"codecs,attr"`
	Width      int             `xml:"width,attr,omitempty"`
	Height     int             `xml:"height,attr,omitempty"`
	Aspect     string          `xml:"sar,attr,omitempty"`
	FrameRate  string          `xml:"frameRate,attr,omitempty"`
	SampleRate int             `xml:"audioSamplingRate,attr,omitempty"`
	Channels   *property       `xml:"AudioChannelConfiguration"`
	Template   segmentTemplate `xml:"SegmentTemplate"`
}

type segmentTemplate struct {
	Timescale int64          `xml:"timescale,attr"`
	Offset    int64          `xml:"presentationTimeOffset,attr"`
	Init      string         `xml:"initialization,attr"`
	Media     string         `xml:"media,attr"`
	Timeline  []timelineStep `xml:"SegmentTimeline>S"`
}

type timelineStep struct {
	Start   int64 `xml:"t,attr,omitempty"`
	Length  int64 `xml:"d,attr"`
	Repeats int   `xml:"r,attr,omitempty"`
}
